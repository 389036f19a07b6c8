//! The parts of an outline. They refer to each other by their positions in its lists, and all names are in lower case.

use crate::sql::filter::Filter;
use std::ops::Range;

#[derive(Default)]
pub struct Outline {
    /// The first is the whole statement.
    pub queries: Vec<Subquery>,
    pub blocks: Vec<Block>,
    pub sources: Vec<Source>,
    pub names: Vec<Name>,
    pub calls: Vec<Call>,
    /// The tokens of MySQL's hints that only an outermost SELECT may have. None changes the rows.
    pub outer_hints: Vec<usize>,
    /// The tokens of two sources' names that an engine may tell apart, though they are the same in lower case.
    pub case_twins: Option<(usize, usize)>,
}

/// A query or a write, with its WITH clause and whatever follows its last SELECT.
#[derive(Default)]
pub struct Subquery {
    /// The tokens leave out the parentheses around it.
    pub tokens: Range<usize>,
    pub role: Role,
    /// The queries of its WITH clause.
    pub named: Vec<usize>,
    pub is_recursive: bool,
    /// The first token after its WITH clause.
    pub start: usize,
    /// The terms of its set operations, or its only term.
    pub arms: Vec<Arm>,
    /// It has a set operation other than UNION ALL.
    pub compares_arms: bool,
    pub has_order: bool,
    pub has_paging: bool,
    /// `FOR UPDATE` and the like.
    pub locks: Range<usize>,
    /// The block in which the names of its ORDER BY are looked up.
    pub block: usize,
    pub write: Option<Write>,
}

#[derive(Clone, Default)]
pub enum Role {
    #[default]
    Statement,
    /// A query of a WITH clause. The token is its name.
    Named {
        name: String,
        token: usize,
        columns: Vec<String>,
    },
    From {
        is_lateral: bool,
    },
    /// A term of a set operation, or a whole query, in parentheses.
    Arm,
    /// The rows of an INSERT.
    Rows,
    Exists,
    /// The right side of IN, with the name that each value on the left consists of.
    In(Vec<Option<usize>>),
    /// Any other subquery within an expression.
    Value,
}

#[derive(Clone, Copy)]
pub enum Arm {
    Block(usize),
    Query(usize),
}

/// The clauses of an INSERT, UPDATE or DELETE. Each leaves out its keywords, and is empty if it is absent.
#[derive(Default)]
pub struct Write {
    /// The source that is written.
    pub target: usize,
    /// The query that gives an INSERT's rows, which may be VALUES.
    pub rows: Option<usize>,
    pub is_insert: bool,
    /// The tables after the FROM of an UPDATE or the USING of a DELETE.
    pub others: Range<usize>,
    /// These three keep their keywords.
    pub condition: Range<usize>,
    pub ordering: Range<usize>,
    pub limit: Range<usize>,
    pub returning: Range<usize>,
}

/// One SELECT, VALUES or write, without the queries within it.
#[derive(Default)]
pub struct Block {
    pub query: usize,
    /// The tokens of a SELECT, without what follows the last term of its query.
    pub tokens: Range<usize>,
    /// The block whose names are in sight too.
    pub outer: Option<usize>,
    pub sources: Vec<usize>,
    pub conjuncts: Vec<Conjunct>,
    /// The columns that USING merges, with the sources that it restricts and those on its left. The first on its right
    /// follows those. `None` stands for NATURAL.
    pub merges: Vec<(Option<Vec<String>>, Conjunct, Range<usize>)>,
    /// The queries within its expressions.
    pub subqueries: Vec<usize>,
    pub outputs: Vec<Output>,
    /// The name that each plain item of GROUP BY consists of. A number stands for that output's name.
    pub groups: Vec<usize>,
    /// It has GROUP BY or HAVING.
    pub is_grouped: bool,
    /// The items of GROUP BY.
    pub grouping: Range<usize>,
    /// The names in each list by which rows are compared with each other: DISTINCT ON, and each PARTITION BY.
    pub partitions: Vec<Vec<usize>>,
    pub is_distinct: bool,
    /// Each item of ORDER BY that is a name or a number: its token, and the name or the output that it means.
    pub ordering: Vec<(Range<usize>, Result<usize, usize>)>,
    /// It has a RIGHT or FULL JOIN, after which a merged column may come from either side.
    pub pads_left: bool,
    /// It consists of a FULL JOIN of two sources. The conjuncts of that join restrict neither.
    pub is_full_join: bool,
    /// It has a construct whose rows depend on each other in a way that is not outlined, such as ROWNUM.
    pub is_opaque: bool,
}

pub enum Output {
    /// A value, with its label and that label's token if it has one, and the name that it consists of.
    Value { label: Option<String>, token: Option<usize>, name: Option<usize> },
    /// `*`, with its qualifier.
    Star(Option<String>),
}

/// One of the conditions that AND joins in a WHERE or ON.
#[derive(Clone, Default)]
pub struct Conjunct {
    /// The range is empty if the tokens could not be found.
    pub tokens: Range<usize>,
    /// The two names, if it says that they are equal.
    pub equates: Option<[usize; 2]>,
    /// The sources whose rows count only where it holds, provided that it cannot hold for NULLs.
    pub restricts: Vec<usize>,
    /// Those among them that no outer join pads before it applies, for which that proviso is not needed.
    pub filters: Vec<usize>,
}

/// An item of a FROM clause, or the table that is written.
pub struct Source {
    pub block: usize,
    pub known_as: String,
    /// The token that spells `known_as`.
    pub name_token: Option<usize>,
    pub kind: SourceKind,
    /// The tokens of a table, with its alias and hints. For other kinds, only the start is known.
    pub tokens: Range<usize>,
    /// The names that its alias gives to its first columns.
    pub renames: Vec<String>,
    /// An outer join may put NULLs in its place.
    pub is_padded: bool,
    /// What the conditions say of a query's columns. A table's filter is in its relation.
    pub filter: Filter,
}

#[derive(Clone, Copy, PartialEq)]
pub enum SourceKind {
    Relation(usize),
    Query(usize),
    Named(usize),
    /// A function, or the alias of a join.
    Other,
}

/// The name of a column or of a whole row, or `t.*` within an expression.
pub struct Name {
    pub tokens: Range<usize>,
    pub block: usize,
    /// The parts between its dots.
    pub parts: Vec<String>,
}

pub struct Call {
    pub name: String,
    /// The tokens reach from its name to the end of its arguments and its FILTER.
    pub tokens: Range<usize>,
    pub block: usize,
    pub arguments: usize,
    pub is_window: bool,
}

impl Outline {
    pub fn queries_within(&self, tokens: &Range<usize>) -> impl Iterator<Item = usize> {
        (0..self.queries.len()).filter(move |query| tokens.contains(&self.queries[*query].tokens.start))
    }

    pub fn sources_within(&self, tokens: &Range<usize>) -> impl Iterator<Item = usize> {
        (0..self.sources.len()).filter(move |source| tokens.contains(&self.sources[*source].tokens.start))
    }

    pub fn names_within(&self, tokens: &Range<usize>) -> impl Iterator<Item = usize> {
        (0..self.names.len()).filter(move |name| tokens.contains(&self.names[*name].tokens.start))
    }

    pub fn calls_within(&self, tokens: &Range<usize>) -> impl Iterator<Item = &Call> {
        self.calls.iter().filter(move |call| tokens.contains(&call.tokens.start))
    }

    /// The query that a source reads, if it reads one.
    pub fn query_of(&self, source: usize) -> Option<usize> {
        match self.sources[source].kind {
            SourceKind::Query(query) | SourceKind::Named(query) => Some(query),
            SourceKind::Relation(_) | SourceKind::Other => None,
        }
    }

    pub fn relation_of(&self, source: usize) -> Option<usize> {
        if let SourceKind::Relation(relation) = self.sources[source].kind { Some(relation) } else { None }
    }

    /// The writes within WITH.
    pub fn inner_writes(&self) -> impl Iterator<Item = (usize, &Write)> {
        self.queries.iter().enumerate().skip(1).filter_map(|(id, query)| Some((id, query.write.as_ref()?)))
    }
}

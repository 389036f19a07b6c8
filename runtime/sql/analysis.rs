//! One walk over the syntax tree, which finds every table that the statement touches.

use super::filter::parameter_index;
use super::functions::{FunctionKind, RANDOM, function_name, hidden_clock, kind_of};
use super::hints::Hints;
use super::merge;
use super::script::Script;
use super::select::Select;
use super::statement::{Relation, Statement};
use super::ties::{self, MAX_TABLES_IN_FROM, Tie, in_where, pads_left};
use super::update::Update;
use super::write::{Assignment, Insert};
use crate::error::{Code, Error, Result, excerpt};
use sqlparser::ast::{self, Expr, SetExpr, Visit, Visitor};
use sqlparser::tokenizer::Token;
use std::collections::{HashMap, HashSet};
use std::ops::{ControlFlow, Range};
use std::ptr;

/// The tables of one FROM clause.
#[derive(Default)]
pub(super) struct Scope {
    /// Each source's name, and its relation if it is a table whose columns keep their names.
    pub sources: Vec<(String, Option<usize>)>,
}

/// One WITH clause. Unless it is recursive, a name becomes visible once its query has been walked.
pub(super) struct NamedQueries {
    pub queries: Vec<(String, *const ast::Query)>,
    pub visible: usize,
}

pub(super) struct Walk<'a> {
    main: &'a ast::Statement,
    main_select: Option<&'a ast::Select>,
    main_sources: Vec<(String, Option<usize>)>,
    pub source_names: Vec<String>,
    /// The subqueries in FROM whose tables may drive the result.
    pub driving: HashSet<*const ast::Select>,
    in_ties: HashMap<*const ast::Select, Tie>,
    pub has_table_function: bool,
    /// A call that is random, within a subquery.
    drawn: Option<String>,
    pub scopes: Vec<Scope>,
    pub withs: Vec<NamedQueries>,
    /// The table names that have been accounted for.
    pub seen: HashSet<*const ast::ObjectName>,
    pub hints: Hints<'a>,
    pub relations: Vec<Relation>,
    insert: Option<Insert>,
    assigned: Vec<Assignment>,
    named_queries: Vec<String>,
    functions: Vec<(FunctionKind, String)>,
    locks: bool,
    has_limit: bool,
}

/// The most that SQLite binds.
pub const MAX_PARAMETERS: usize = 32_766;

pub(super) fn unsupported<T>(what: &str) -> Result<T> {
    Err(Code::Unsupported.error(format!("{what} is not supported")))
}

pub(super) fn analyse(tree: &ast::Statement, script: Script, body: Range<usize>) -> Result<Statement> {
    let main = match tree {
        ast::Statement::Query(query) => match &*query.body {
            SetExpr::Insert(inner) | SetExpr::Update(inner) | SetExpr::Delete(inner) => inner,
            _ => tree,
        },
        _ => tree,
    };
    let query = if let ast::Statement::Query(query) = main { Some(&**query) } else { None };
    let mut walk = Walk {
        main,
        main_select: query.and_then(merge::main_select),
        main_sources: Vec::new(),
        source_names: Vec::new(),
        driving: HashSet::new(),
        in_ties: HashMap::new(),
        has_table_function: false,
        drawn: None,
        scopes: Vec::new(),
        withs: Vec::new(),
        seen: HashSet::new(),
        hints: Hints { script: &script, found: HashMap::new() },
        relations: Vec::new(),
        insert: None,
        assigned: Vec::new(),
        named_queries: Vec::new(),
        functions: Vec::from_iter(hidden_clock(&script, script.all()).map(|name| (FunctionKind::Volatile, name))),
        locks: false,
        has_limit: false,
    };
    let writes = walk.writes();
    if writes {
        // The written table comes first, though the walk meets those of a WITH clause before it.
        walk.relations.push(Relation::default());
    }
    if let ControlFlow::Break(error) = tree.visit(&mut walk) {
        return Err(error);
    }
    let Walk {
        hints: Hints { found: hints, .. },
        relations,
        insert,
        assigned,
        named_queries,
        functions,
        locks,
        has_limit,
        main_sources,
        source_names,
        has_table_function,
        drawn,
        ..
    } = walk;
    // The parser takes these for a column and an ordinary function.
    let disguised = script.words(body.clone()).find(|word| ["distinctrow", "rownum"].contains(&&**word));
    let is_telling = |word: String| ["xmin", "xmax", "cmin", "cmax", "conflict", "default"].contains(&&*word);
    let sees_its_transaction = script.words(body.clone()).any(is_telling);
    let select = query.and_then(|query| Select::read(&script, body.clone(), query, main_sources));
    let obstacle = match main {
        ast::Statement::Update(ast::Update { order_by, limit, .. })
        | ast::Statement::Delete(ast::Delete { order_by, limit, .. }) => {
            merge::first([(limit.is_some(), "LIMIT"), (!order_by.is_empty(), "ORDER BY")])
        }
        // Without FROM, its tables are in subqueries, which is the better reason to give.
        _ if query.and_then(merge::main_select).is_some_and(|select| select.from.is_empty()) => None,
        _ => query.filter(|_| select.is_none()).and_then(merge::obstacle),
    };
    let update =
        if let ast::Statement::Update(update) = tree { Update::read(&script, body.clone(), update) } else { None };
    let (placeholders, parameter_count) = placeholders(&script, body.clone())?;
    Ok(Statement {
        script,
        body,
        placeholders,
        parameter_count,
        relations,
        writes,
        locks,
        has_limit,
        insert,
        assignments: assigned,
        hints,
        named_queries,
        functions,
        sees_its_transaction,
        needs_one_shard: disguised.map(|word| word.to_uppercase()).or(obstacle).or(drawn),
        lock_tokens: select.as_ref().map(|select| select.locks.clone()).unwrap_or_default(),
        select: select.filter(|select| !select.is_plain()).map(Box::new),
        update,
        source_names,
        has_table_function,
        is_explained: false,
    })
}

fn placeholders(script: &Script, body: Range<usize>) -> Result<(HashMap<usize, usize>, usize)> {
    let mut placeholders = HashMap::new();
    for (token, kind) in script.significant(body) {
        if let Token::Placeholder(name) = kind {
            let unknown = || Code::InvalidSql.error(format!("`{}`: parameters are $1, $2…", excerpt(name)));
            placeholders.insert(token, parameter_index(name).ok_or_else(unknown)?);
        }
    }
    let used: HashSet<_> = placeholders.values().copied().collect();
    if let Some(unused) = (0..used.len()).find(|index| !used.contains(index)) {
        return Err(Code::ParameterCount.error(format!("the SQL skips ${}", unused + 1)));
    }
    if placeholders.len() > MAX_PARAMETERS {
        return Err(Code::LimitExceeded.error(format!("the SQL has more than {MAX_PARAMETERS} placeholders")));
    }
    Ok((placeholders, used.len()))
}

impl Walk<'_> {
    pub(super) fn writes(&self) -> bool {
        !matches!(self.main, ast::Statement::Query(_))
    }

    pub(super) fn call(&mut self, name: &ast::ObjectName) -> Result<()> {
        let name = function_name(name);
        if kind_of(name.rsplit('.').next().unwrap_or_default()) == FunctionKind::Forbidden {
            return Err(
                Code::ForbiddenStatement.error(format!("{name} is not allowed: it reaches outside the transaction"))
            );
        }
        // A database may work a subquery out once, where each shard would draw for itself.
        let own_queries = usize::from(!matches!(self.main, ast::Statement::Update(_) | ast::Statement::Delete(_)));
        if self.withs.len() > own_queries && RANDOM.contains(&&*name) {
            self.drawn.get_or_insert_with(|| format!("{name}() in a subquery or in WITH"));
        }
        let kind = kind_of(&name);
        if self.functions.iter().all(|(called, _)| *called != kind) {
            self.functions.push((kind, format!("{name}()")));
        }
        Ok(())
    }

    fn enter_statement(&mut self, statement: &ast::Statement) -> Result<()> {
        if matches!(statement, ast::Statement::Query(_)) {
            return Ok(());
        }
        if !ptr::eq(statement, self.main) {
            return unsupported("a write inside WITH or a subquery");
        }
        self.scopes.push(Scope::default());
        match statement {
            ast::Statement::Insert(insert @ ast::Insert { table: ast::TableObject::TableName(name), .. }) => {
                self.add_table(name, None, &[], true)?;
                self.relations[0].has_alias = insert.table_alias.is_some();
                let (insert, assigned) = Insert::read(insert, &mut self.hints)?;
                (self.insert, self.assigned) = (Some(insert), assigned);
                Ok(())
            }
            ast::Statement::Update(update) => {
                use ast::UpdateTableFromKind::{AfterSet, BeforeSet};
                self.assigned = Assignment::read(&update.assignments, false, &mut self.hints);
                let others = update.from.as_ref().map_or(&[][..], |(AfterSet(from) | BeforeSet(from))| from);
                self.add_written(std::slice::from_ref(&update.table), others, update.selection.as_ref())
            }
            ast::Statement::Delete(delete) if delete.tables.is_empty() => {
                let (ast::FromTable::WithFromKeyword(from) | ast::FromTable::WithoutKeyword(from)) = &delete.from;
                self.add_written(from, delete.using.as_deref().unwrap_or_default(), delete.selection.as_ref())
            }
            _ => unsupported("this form of statement"),
        }
    }

    fn enter_query(&mut self, query: &ast::Query) -> Result<()> {
        self.locks |= !query.locks.is_empty();
        self.has_limit |= query.limit_clause.is_some() || query.fetch.is_some();
        let ctes = query.with.iter().flat_map(|with| &with.cte_tables);
        let queries: Vec<_> =
            ctes.map(|cte| (cte.alias.name.value.to_lowercase(), ptr::from_ref(&*cte.query))).collect();
        self.named_queries.extend(queries.iter().map(|(name, _)| name.clone()));
        let visible = if query.with.as_ref().is_some_and(|with| with.recursive) { queries.len() } else { 0 };
        self.withs.push(NamedQueries { queries, visible });
        let mut parts = vec![&*query.body];
        while let Some(part) = parts.pop() {
            match part {
                SetExpr::SetOperation { left, right, .. } => parts.extend([&**left, &**right]),
                SetExpr::Table(_) => return unsupported("TABLE in place of SELECT"),
                _ => {}
            }
        }
        Ok(())
    }

    fn enter_select(&mut self, select: &ast::Select) -> Result<()> {
        if select.into.is_some() {
            return Err(Code::ForbiddenStatement.error("SELECT … INTO is not allowed"));
        }
        self.scopes.push(Scope::default());
        let is_main = self.main_select.is_some_and(|main| ptr::eq(main, select));
        let (drives, first) = (is_main || self.driving.contains(&ptr::from_ref(select)), self.relations.len());
        let conditions = in_where(select.selection.as_ref());
        for (position, from) in select.from.iter().enumerate() {
            // To SQLite, a comma is one more join.
            let is_padded = select.from[position + 1..].iter().flat_map(|later| &later.joins).any(pads_left);
            self.add_joins(from, &conditions, drives && !is_padded)?;
        }
        if let Some((tie, relation)) = self.in_ties.remove(&ptr::from_ref(select)).zip(self.relations.get_mut(first)) {
            relation.ties.push(tie);
        }
        if let Some(scope) = self.scopes.last().filter(|_| is_main) {
            self.main_sources.clone_from(&scope.sources);
        }
        Ok(())
    }

    fn enter_expr(&mut self, expr: &Expr) -> Result<()> {
        let (scopes, known) = (&self.scopes, self.relations.len());
        self.hints.examine(expr, &|qualifier| {
            let mut relations = Vec::new();
            for scope in scopes.iter().rev() {
                let sources =
                    scope.sources.iter().filter(|(name, _)| qualifier.is_none_or(|qualifier| qualifier == name));
                relations.extend(sources.clone().filter_map(|(_, relation)| *relation));
                // The column may be this source's. Most likely it passes on a table's column of that name.
                if sources.into_iter().any(|(_, relation)| relation.is_none()) {
                    relations.extend((0..known).rev().take(MAX_TABLES_IN_FROM));
                    break;
                }
            }
            relations
        });
        match expr {
            Expr::Function(function) => self.call(&function.name),
            Expr::In { target: ast::InTarget::Table { .. }, .. } => unsupported("IN with a bare table name"),
            Expr::In { expr, target: ast::InTarget::Subquery(query), .. } => {
                let only =
                    self.scopes.last().filter(|scope| scope.sources.len() == 1).and_then(|scope| scope.sources[0].1);
                let tie = ties::of_in(expr, query, Vec::from_iter(only));
                self.in_ties.extend(tie.map(|(select, tie)| (ptr::from_ref(select), tie)));
                Ok(())
            }
            _ => Ok(()),
        }
    }
}

fn flow(result: Result<()>) -> ControlFlow<Error> {
    result.map_or_else(ControlFlow::Break, ControlFlow::Continue)
}

impl Visitor for Walk<'_> {
    type Break = Error;

    fn pre_visit_statement(&mut self, statement: &ast::Statement) -> ControlFlow<Error> {
        flow(self.enter_statement(statement))
    }

    fn pre_visit_query(&mut self, query: &ast::Query) -> ControlFlow<Error> {
        flow(self.enter_query(query))
    }

    fn post_visit_query(&mut self, query: &ast::Query) -> ControlFlow<Error> {
        self.withs.pop();
        if let Some(with) = self.withs.last_mut()
            && with.queries.get(with.visible).is_some_and(|(_, named)| ptr::eq(*named, query))
        {
            with.visible += 1;
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_select(&mut self, select: &ast::Select) -> ControlFlow<Error> {
        flow(self.enter_select(select))
    }

    fn post_visit_select(&mut self, _: &ast::Select) -> ControlFlow<Error> {
        self.scopes.pop();
        ControlFlow::Continue(())
    }

    fn pre_visit_expr(&mut self, expr: &Expr) -> ControlFlow<Error> {
        flow(self.enter_expr(expr))
    }

    /// A table that the walk missed would be read on the wrong shards.
    fn pre_visit_relation(&mut self, name: &ast::ObjectName) -> ControlFlow<Error> {
        let seen = self.seen.contains(&ptr::from_ref(name));
        flow(if seen { Ok(()) } else { unsupported(&format!("`{}` in this position", excerpt(&name.to_string()))) })
    }
}

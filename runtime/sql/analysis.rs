//! One walk over the syntax tree, which finds every table that the statement touches.

use super::filter::parameter_index;
use super::functions::{FunctionKind, function_name, hidden_clock, kind_of};
use super::hints::Hints;
use super::outline::{self, main_select};
use super::script::Script;
use super::select::Select;
use super::statement::{Relation, Statement};
use super::update::Update;
use super::write::{Assignment, Insert, deleted_from};
use crate::engine::Engine;
use crate::error::{Code, Error, Result, excerpt};
use sqlparser::ast::{self, Expr, SetExpr, Visit, Visitor};
use sqlparser::tokenizer::Token;
use std::collections::{BTreeMap, HashSet};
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
    pub queries: Vec<(ast::Ident, *const ast::Query)>,
    pub visible: usize,
}

pub(super) struct Walk<'a> {
    main: &'a ast::Statement,
    main_select: Option<&'a ast::Select>,
    main_sources: Vec<(String, Option<usize>)>,
    pub source_names: Vec<String>,
    pub has_table_function: bool,
    pub writes_join: bool,
    pub engine: Engine,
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

/// Each table reads the whole condition, so this bounds the work.
pub(super) const MAX_TABLES_IN_FROM: usize = 64;

/// Whether a join keeps its right side's unmatched rows, and so pads everything to its left.
pub(super) fn pads_left(join: &ast::Join) -> bool {
    use ast::JoinOperator::{FullOuter, Right, RightOuter};
    matches!(join.join_operator, Right(_) | RightOuter(_) | FullOuter(_))
}

/// The most that SQLite binds.
pub const MAX_PARAMETERS: usize = 32_766;

pub(super) fn unsupported<T>(what: &str) -> Result<T> {
    Err(Code::Unsupported.error(format!("{what} is not supported")))
}

pub(super) fn analyse(tree: &ast::Statement, script: Script, body: Range<usize>, engine: Engine) -> Result<Statement> {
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
        main_select: query.and_then(main_select),
        main_sources: Vec::new(),
        source_names: Vec::new(),
        has_table_function: false,
        writes_join: false,
        engine,
        scopes: Vec::new(),
        withs: Vec::new(),
        seen: HashSet::new(),
        hints: Hints { script: &script, found: BTreeMap::new() },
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
        writes_join,
        ..
    } = walk;
    let by_token = relations.iter().enumerate().map(|(index, relation)| (relation.tokens.start, index)).collect();
    let outline = outline::read(tree, (&script, body.clone()), &by_token, engine.dialect().syntax.is_always_recursive);
    let Some(outline) = outline else { return unsupported("this form of statement") };
    let is_telling = |word: String| ["xmin", "xmax", "cmin", "cmax", "conflict", "default"].contains(&&*word);
    let sees_its_transaction = script.words(body.clone()).any(is_telling);
    let select = query.and_then(|query| Select::read(&script, body.clone(), query, main_sources));
    let update = if let (ast::Statement::Update(update), false) = (tree, writes_join) {
        Update::read(&script, body.clone(), update, engine.dialect().syntax.qualifies_assignments)
    } else {
        None
    };
    let (placeholders, parameter_count) = placeholders(&script, body.clone())?;
    Ok(Statement {
        engine,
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
        outline,
        writes_join,
        select: select.filter(|select| !select.is_plain()).map(Box::new),
        update,
        source_names,
        has_table_function,
        explain: None,
    })
}

fn placeholders(script: &Script, body: Range<usize>) -> Result<(BTreeMap<usize, usize>, usize)> {
    let mut placeholders = BTreeMap::new();
    for (token, kind) in script.significant(body) {
        if let Token::Placeholder(name) = kind {
            let unknown = || Code::InvalidSql.error(format!("`{}`: parameters are $1, $2…", excerpt(name)));
            placeholders.insert(token, parameter_index(name).ok_or_else(unknown)?);
        }
    }
    if placeholders.len() > MAX_PARAMETERS {
        return Err(Code::LimitExceeded.error(format!("the SQL has more than {MAX_PARAMETERS} placeholders")));
    }
    let count = placeholders.values().max().map_or(0, |last| last.saturating_add(1));
    Ok((placeholders, count))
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
        let is_main = ptr::eq(statement, self.main);
        if !is_main && (self.withs.len() != 2 || !self.scopes.is_empty()) {
            return unsupported("a write anywhere but in the outermost WITH");
        }
        self.scopes.push(Scope::default());
        // A write within WITH is read again when it has been cut out, so only its tables matter here.
        match statement {
            ast::Statement::Insert(insert @ ast::Insert { table: ast::TableObject::TableName(name), .. }) => {
                self.add_table(name, None, &[], is_main, true)?;
                if is_main {
                    self.relations[0].has_alias = insert.table_alias.is_some();
                    let (insert, assigned) = Insert::read(insert, &mut self.hints)?;
                    (self.insert, self.assigned) = (Some(insert), assigned);
                } else if let Some(relation) = self.relations.last_mut() {
                    relation.has_alias = insert.table_alias.is_some();
                }
                Ok(())
            }
            ast::Statement::Update(update) => {
                use ast::UpdateTableFromKind::{AfterSet, BeforeSet};
                let others = update.from.iter().flat_map(|(AfterSet(from) | BeforeSet(from))| from);
                let tables = Vec::from_iter([&update.table].into_iter().chain(others));
                self.add_written(&tables, update.selection.as_ref(), is_main)?;
                if is_main {
                    let qualifier = Some(&self.relations[0].known_as)
                        .filter(|_| self.engine.dialect().syntax.qualifies_assignments);
                    self.assigned = Assignment::read(&update.assignments, false, qualifier, &mut self.hints);
                }
                Ok(())
            }
            ast::Statement::Delete(delete) => match deleted_from(delete) {
                Some(tables) => {
                    // The table may be named twice, and only its mention among the others is a relation.
                    let (ast::FromTable::WithFromKeyword(from) | ast::FromTable::WithoutKeyword(from)) = &delete.from;
                    if let Some(ast::TableFactor::Table { name, .. }) = from.first().map(|first| &first.relation) {
                        self.seen.insert(name);
                    }
                    self.seen.extend(delete.tables.iter().map(ptr::from_ref));
                    self.add_written(&tables, delete.selection.as_ref(), is_main)
                }
                None => unsupported("a DELETE from any but the first table of a join"),
            },
            _ => unsupported("this form of statement"),
        }
    }

    fn enter_query(&mut self, query: &ast::Query) -> Result<()> {
        self.locks |= !query.locks.is_empty();
        self.has_limit |= query.limit_clause.is_some() || query.fetch.is_some();
        let ctes = query.with.iter().flat_map(|with| &with.cte_tables);
        let queries: Vec<_> = ctes.map(|cte| (cte.alias.name.clone(), ptr::from_ref(&*cte.query))).collect();
        self.named_queries.extend(queries.iter().map(|(name, _)| name.value.to_lowercase()));
        let is_recursive = query.with.as_ref().is_some_and(|with| with.recursive);
        let visible = if is_recursive || self.engine.dialect().syntax.is_always_recursive { queries.len() } else { 0 };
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
        let conditions = Vec::from_iter(&select.selection);
        for (position, from) in select.from.iter().enumerate() {
            // To SQLite, a comma is one more join.
            let is_padded = select.from[position + 1..].iter().flat_map(|later| &later.joins).any(pads_left);
            self.add_joins(from, &conditions, is_main && !is_padded)?;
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

    fn post_visit_statement(&mut self, statement: &ast::Statement) -> ControlFlow<Error> {
        if !matches!(statement, ast::Statement::Query(_)) {
            self.scopes.pop();
        }
        ControlFlow::Continue(())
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

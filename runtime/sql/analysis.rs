//! One walk over the syntax tree, which finds every table that the statement touches.

use super::filter::{Filter, parameter_index};
use super::functions::{FunctionKind, hidden_clock, kind_of};
use super::hints::Hints;
use super::parse::MAX_PARAMETERS;
use super::ties::Condition;
use super::write::{Assignment, Insert};
use super::{Relation, Script, Select, Statement, TableName, Update, check_name, merge};
use crate::error::{Code, Error, Result, excerpt};
use sqlparser::ast::{self, Expr, JoinConstraint, JoinOperator, SetExpr, TableFactor, TableWithJoins, Visit, Visitor};
use sqlparser::tokenizer::Token;
use std::collections::{HashMap, HashSet};
use std::ops::{ControlFlow, Range};
use std::ptr;

/// Each table reads the whole condition, so this bounds the work.
const MAX_TABLES_IN_FROM: usize = 64;

/// The tables of one FROM clause.
#[derive(Default)]
struct Scope {
    /// Each source's name, and its relation if it is a table whose columns keep their names.
    sources: Vec<(String, Option<usize>)>,
}

/// With the first of the scope's sources that the condition can see.
type Scoped<'a> = (Condition<'a>, usize);

fn in_where(condition: Option<&Expr>) -> Vec<Scoped<'_>> {
    Vec::from_iter(condition.map(|condition| (Condition::Holds(condition), 0)))
}

/// One WITH clause. Unless it is recursive, a name becomes visible once its query has been walked.
struct NamedQueries {
    queries: Vec<(String, *const ast::Query)>,
    visible: usize,
}

struct Walk<'a> {
    main: &'a ast::Statement,
    main_select: Option<&'a ast::Select>,
    main_sources: Vec<(String, Option<usize>)>,
    source_names: Vec<String>,
    scopes: Vec<Scope>,
    withs: Vec<NamedQueries>,
    /// The table names that have been accounted for.
    seen: HashSet<*const ast::ObjectName>,
    hints: Hints<'a>,
    relations: Vec<Relation>,
    insert: Option<Insert>,
    assigned: Vec<Assignment>,
    named_queries: Vec<String>,
    functions: Vec<(FunctionKind, String)>,
    locks: bool,
    has_limit: bool,
}

fn unsupported<T>(what: &str) -> Result<T> {
    Err(Code::Unsupported.error(format!("{what} is not supported")))
}

pub(super) fn function_name(name: &ast::ObjectName) -> String {
    let parts = name.0.iter().filter_map(|part| part.as_ident()).map(|ident| excerpt(&ident.value).to_lowercase());
    parts.skip_while(|part| part == "pg_catalog").collect::<Vec<_>>().join(".")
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
        ..
    } = walk;
    // The parser takes these for a column and an ordinary function.
    let disguised = script.words(body.clone()).find(|word| ["distinctrow", "rownum"].contains(&&**word));
    let select = query.and_then(|query| Select::read(&script, body.clone(), query, main_sources));
    let obstacle = match main {
        ast::Statement::Update(ast::Update { order_by, limit, .. })
        | ast::Statement::Delete(ast::Delete { order_by, limit, .. }) => {
            merge::first([(limit.is_some(), "LIMIT"), (!order_by.is_empty(), "ORDER BY")])
        }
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
        needs_one_shard: disguised.map(|word| word.to_uppercase()).or(obstacle),
        lock_tokens: select.as_ref().map(|select| select.locks.clone()).unwrap_or_default(),
        select: select.filter(|select| !select.is_plain()).map(Box::new),
        update,
        source_names,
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
    fn writes(&self) -> bool {
        !matches!(self.main, ast::Statement::Query(_))
    }

    fn call(&mut self, name: &ast::ObjectName) -> Result<()> {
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

    fn add_source(&mut self, name: String, relation: Option<usize>) -> Result<()> {
        let Some(scope) = self.scopes.last_mut().filter(|scope| scope.sources.len() < MAX_TABLES_IN_FROM) else {
            return Err(Code::LimitExceeded.error(format!("a FROM clause has more than {MAX_TABLES_IN_FROM} tables")));
        };
        self.source_names.push(name.clone());
        scope.sources.push((name, relation));
        Ok(())
    }

    /// `conditions` hold for each of the table's rows that counts.
    fn add_table(
        &mut self,
        name: &ast::ObjectName,
        alias: Option<&ast::TableAlias>,
        conditions: &[Scoped],
        drives: bool,
    ) -> Result<()> {
        self.seen.insert(name);
        let part = |part: &ast::ObjectNamePart| {
            part.as_ident().map(|ident| (ident.value.clone(), ident.quote_style.is_some()))
        };
        let Some(parts) = name.0.iter().map(part).collect::<Option<Vec<_>>>() else {
            return unsupported("a computed table name");
        };
        // SQLite accepts a string as a table's name, so checking the words is not enough.
        parts.iter().try_for_each(|(part, _)| check_name(part))?;
        let table = parts.last().map(|(part, _)| part.to_lowercase()).unwrap_or_default();
        if table.starts_with("pragma_") {
            self.call(name)?;
        }
        let known_as = alias.map_or(table.clone(), |alias| alias.name.value.to_lowercase());
        let is_written = drives && self.writes();
        let mut visible = self.withs.iter().flat_map(|with| &with.queries[..with.visible]);
        if parts.len() == 1 && !is_written && visible.any(|(name, _)| *name == table) {
            return self.add_source(known_as, None);
        }
        let renames = alias.is_some_and(|alias| !alias.columns.is_empty());
        let conditions = conditions.iter().filter(|_| !renames);
        let (mut filters, mut ties) = (Vec::new(), Vec::new());
        for (condition, first_source) in conditions {
            let sources = self.scopes.last().and_then(|scope| scope.sources.get(*first_source..)).unwrap_or_default();
            ties.extend(
                condition.ties(&known_as, &Vec::from_iter(sources.iter().filter_map(|(_, relation)| *relation))),
            );
            if let Condition::Holds(condition) = condition {
                filters.push(Filter::read(condition, &known_as));
            }
        }
        let token = |part: Option<&ast::ObjectNamePart>| self.hints.script.index_at(part?.as_ident()?.span.start);
        let tokens = token(name.0.first()).zip(token(name.0.last())).map_or(0..0, |(first, last)| first..last + 1);
        let alias_token = alias.and_then(|alias| self.hints.script.index_at(alias.name.span.start));
        let qualifier = alias_token.unwrap_or(tokens.end.saturating_sub(1));
        let (name, filter, has_alias) = (TableName(parts), Filter::And(filters), alias.is_some());
        let relation =
            Relation { name, tokens, known_as: known_as.clone(), qualifier, has_alias, ties, filter, drives };
        let index = if is_written { 0 } else { self.relations.len() };
        if is_written {
            self.relations[0] = relation;
        } else {
            self.relations.push(relation);
        }
        self.add_source(known_as, (!renames).then_some(index))
    }

    fn add_factor(&mut self, factor: &TableFactor, conditions: &[Scoped], drives: bool) -> Result<()> {
        let alias = match factor {
            TableFactor::Table { name, alias, args: None, sample, .. } => {
                return self.add_table(name, alias.as_ref(), conditions, drives && sample.is_none());
            }
            TableFactor::NestedJoin { table_with_joins, alias } => {
                let conditions = if alias.is_some() { &[] } else { conditions };
                return self.add_joins(table_with_joins, conditions, drives);
            }
            TableFactor::Table { name, alias, .. } | TableFactor::Function { name, alias, .. } => {
                self.seen.insert(name);
                self.call(name)?;
                alias
            }
            TableFactor::Derived { alias, .. }
            | TableFactor::UNNEST { alias, .. }
            | TableFactor::JsonTable { alias, .. } => alias,
            _ => return unsupported("this kind of FROM item"),
        };
        self.add_source(alias.as_ref().map(|alias| alias.name.value.to_lowercase()).unwrap_or_default(), None)
    }

    fn add_joins(&mut self, from: &TableWithJoins, conditions: &[Scoped], drives: bool) -> Result<()> {
        use JoinOperator::*;
        // Whether a join keeps its right side's unmatched rows, and so pads everything to its left.
        let pads_left = |join: &ast::Join| matches!(join.join_operator, Right(_) | RightOuter(_) | FullOuter(_));
        let first_source = self.scopes.last().map_or(0, |scope| scope.sources.len());
        let scoped = |constraint| Condition::of(constraint).map(|condition| (condition, first_source));
        let mut own = conditions.to_vec();
        if let Some(Right(on @ JoinConstraint::On(_)) | RightOuter(on @ JoinConstraint::On(_))) =
            from.joins.first().map(|join| &join.join_operator)
        {
            own.extend(scoped(on));
        }
        self.add_factor(&from.relation, &own, drives && !from.joins.iter().any(pads_left))?;
        for (position, join) in from.joins.iter().enumerate() {
            let (on, padded) = match &join.join_operator {
                Join(on) | Inner(on) | CrossJoin(on) | StraightJoin(on) => (Some(on), false),
                Left(on) | LeftOuter(on) => (Some(on), true),
                Right(_) | RightOuter(_) => (None, false),
                FullOuter(_) => (None, true),
                _ => return unsupported("this kind of join"),
            };
            let mut conditions = conditions.to_vec();
            conditions.extend(on.and_then(scoped));
            let padded = padded || from.joins[position + 1..].iter().any(pads_left);
            self.add_factor(&join.relation, &conditions, drives && !padded)?;
        }
        Ok(())
    }

    fn add_written(
        &mut self,
        target: &[TableWithJoins],
        others: &[TableWithJoins],
        condition: Option<&Expr>,
    ) -> Result<()> {
        let conditions = in_where(condition);
        match target {
            [TableWithJoins { relation: TableFactor::Table { name, alias, args: None, .. }, joins }]
                if joins.is_empty() =>
            {
                self.add_table(name, alias.as_ref(), &conditions, true)?;
            }
            _ => return unsupported("writing to a join"),
        }
        others.iter().try_for_each(|from| self.add_joins(from, &conditions, false))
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
        let drives = self.main_select.is_some_and(|main| ptr::eq(main, select));
        let conditions = in_where(select.selection.as_ref());
        select.from.iter().try_for_each(|from| self.add_joins(from, &conditions, drives))?;
        if let Some(scope) = self.scopes.last().filter(|_| drives) {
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

//! The columns and aggregates in the clauses that shape a query's result, each with its tokens.

use super::filter::column;
use super::functions::{FunctionKind, function_name, kind_of};
use super::script::Script;
use sqlparser::ast::{self, DuplicateTreatment, Expr, FunctionArguments, Visitor};
use std::collections::BTreeMap;
use std::ops::{ControlFlow, Range};

pub struct Reference {
    pub tokens: Range<usize>,
    /// The qualifier is in lower case, as the name is.
    pub qualifier: Option<String>,
    pub name: String,
}

pub struct Aggregate {
    pub tokens: Range<usize>,
    pub name: String,
    /// The argument without DISTINCT. It is `None` unless there is exactly one, with no ORDER BY or the like.
    pub argument: Option<Range<usize>>,
    pub is_distinct: bool,
    /// `FILTER (…)`, or nothing.
    pub filter: Range<usize>,
}

/// The terms of a query, by their first tokens. Those in subqueries are left out.
#[derive(Default)]
pub struct Terms {
    pub references: BTreeMap<usize, Reference>,
    pub aggregates: BTreeMap<usize, Aggregate>,
    pub has_window: bool,
    /// The first function that is not built in, as far as we know.
    pub unknown: Option<String>,
}

pub(super) struct Finder<'a> {
    pub script: &'a Script,
    pub terms: Terms,
    pub depth: usize,
}

fn identifiers(expr: &Expr) -> &[ast::Ident] {
    match expr {
        Expr::Identifier(name) => std::slice::from_ref(name),
        Expr::CompoundIdentifier(parts) => parts,
        _ => &[],
    }
}

impl Finder<'_> {
    fn reference(&mut self, expr: &Expr) -> Option<()> {
        let (parts, (qualifier, name)) = (identifiers(expr), column(expr)?);
        let tokens =
            self.script.index_at(parts.first()?.span.start)?..self.script.index_at(parts.last()?.span.start)? + 1;
        self.terms.references.insert(tokens.start, Reference { tokens, qualifier, name });
        Some(())
    }

    fn aggregate(&mut self, name: String, call: &ast::Function) -> Option<()> {
        let script = self.script;
        let at = |part: Option<&ast::ObjectNamePart>| script.index_at(part?.as_ident()?.span.start);
        let (FunctionArguments::List(list), inside) =
            (&call.args, script.enclosed(script.next(at(call.name.0.last())?)?)?)
        else {
            return None;
        };
        // Steps over some words and the parentheses after them.
        let past = |end: usize, words: usize| {
            let open = script.significant(end..script.all().end).nth(words)?.0;
            script.enclosed(open).map(|inside| inside.end + 1)
        };
        let end = if call.within_group.is_empty() { inside.end + 1 } else { past(inside.end + 1, 2)? };
        let filter = end..if call.filter.is_some() { past(end, 1)? } else { end };
        let is_plain = list.args.len() == 1 && list.clauses.is_empty() && call.within_group.is_empty();
        let argument =
            is_plain.then(|| script.trimmed(script.after(list.duplicate_treatment.is_some().into(), &inside)));
        let is_distinct = list.duplicate_treatment == Some(DuplicateTreatment::Distinct);
        let tokens = at(call.name.0.first())?..filter.end;
        self.terms.aggregates.insert(tokens.start, Aggregate { tokens, name, argument, is_distinct, filter });
        Some(())
    }

    fn call(&mut self, call: &ast::Function) -> Option<()> {
        let name = function_name(&call.name);
        // With several arguments, SQLite's `min` and `max` are not aggregates.
        let is_scalar = ["min", "max"].contains(&&*name)
            && matches!(&call.args, FunctionArguments::List(list) if list.args.len() > 1);
        match kind_of(&name) {
            _ if call.over.is_some() => self.terms.has_window |= self.depth == 0,
            FunctionKind::Aggregate if is_scalar => {}
            _ if self.depth > 0 => {}
            FunctionKind::Aggregate => return self.aggregate(name, call),
            FunctionKind::Unknown => _ = self.terms.unknown.get_or_insert(name),
            _ => {}
        }
        Some(())
    }
}

/// It breaks off if a term's tokens cannot be found.
impl Visitor for Finder<'_> {
    type Break = ();

    fn pre_visit_query(&mut self, _: &ast::Query) -> ControlFlow<()> {
        self.depth += 1;
        ControlFlow::Continue(())
    }

    fn post_visit_query(&mut self, _: &ast::Query) -> ControlFlow<()> {
        self.depth -= 1;
        ControlFlow::Continue(())
    }

    fn pre_visit_expr(&mut self, expr: &Expr) -> ControlFlow<()> {
        let found = match expr {
            Expr::Identifier(_) | Expr::CompoundIdentifier(_) if self.depth == 0 => self.reference(expr),
            Expr::Function(call) => self.call(call),
            _ => Some(()),
        };
        found.map_or(ControlFlow::Break(()), ControlFlow::Continue)
    }
}

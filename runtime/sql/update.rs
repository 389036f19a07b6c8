//! The clauses of a plain UPDATE, from which a row's move to another shard is put together.

use super::filter::Operand;
use super::script::Script;
use sqlparser::ast::{self, AssignmentTarget};
use std::ops::Range;

pub struct Update {
    /// The table's tokens, including its alias.
    pub table: Range<usize>,
    pub settings: Vec<Setting>,
    /// These clauses include their keywords, and are empty if absent.
    pub condition: Range<usize>,
    pub returning: Range<usize>,
}

pub struct Setting {
    /// The column's name, in lower case.
    pub column: String,
    pub value: Range<usize>,
    pub constant: Option<Operand>,
}

impl Update {
    /// `None` with WITH, FROM, LIMIT, a list of columns on the left of `=`, and the like. `qualifies` says that
    /// `a.b` is the column `b` there.
    pub(super) fn read(script: &Script, body: Range<usize>, update: &ast::Update, qualifies: bool) -> Option<Self> {
        let is_plain =
            update.from.is_none() && update.or.is_none() && update.limit.is_none() && update.order_by.is_empty();
        if !is_plain
            || !script.is(body.start, "update")
            || script.next(body.start).is_some_and(|next| script.is(next, "ignore"))
        {
            return None;
        }
        let clauses: [(bool, &[&str]); _] =
            [(true, &["set"]), (update.selection.is_some(), &["where"]), (update.returning.is_some(), &["returning"])];
        let (table, [list, condition, returning]) = script.clauses(body.start + 1..body.end, clauses, |_| false)?;
        let items =
            Some(script.items(script.after(1, &list))).filter(|items| items.len() == update.assignments.len())?;
        let setting = |(tokens, set): (Range<usize>, &ast::Assignment)| {
            let AssignmentTarget::ColumnName(ast::ObjectName(name)) = &set.target else { return None };
            let column = if qualifies { name.last() } else { name.first().filter(|_| name.len() == 1) }?;
            let (value, constant) = (script.after(2 * name.len(), &tokens), Operand::read(&set.value));
            Some(Setting { column: column.as_ident()?.value.to_lowercase(), value, constant })
        };
        let settings = items.into_iter().zip(&update.assignments).map(setting).collect::<Option<_>>()?;
        Some(Self { table, settings, condition, returning })
    }
}

//! Outlines a SELECT's list, groups and windows.

use super::build::{Builder, lower, ordinal};
use super::joins::Side;
use super::parts::Output;
use sqlparser::ast::{self, GroupByExpr, SelectItem};
use std::ptr;

const OUTER_HINTS: [&str; 5] =
    ["high_priority", "sql_buffer_result", "sql_cache", "sql_calc_found_rows", "sql_no_cache"];
/// These may stand between SELECT and such a hint.
const OTHER_MODIFIERS: [&str; 6] =
    ["all", "distinct", "distinctrow", "sql_big_result", "sql_small_result", "straight_join"];

impl Builder<'_> {
    pub(super) fn add_outputs(&mut self, items: &[SelectItem]) {
        for item in items {
            let output = match item {
                SelectItem::UnnamedExpr(expr) => {
                    let name = self.name(expr);
                    let own = name.map(|name| &self.outline.names[name]);
                    let (label, token) =
                        (own.and_then(|own| own.parts.last().cloned()), own.map(|own| own.tokens.end - 1));
                    Output::Value { label, token, name }
                }
                SelectItem::ExprWithAlias { expr, alias } => Output::Value {
                    label: Some(lower(alias)),
                    token: self.script.index_at(alias.span.start),
                    name: self.name(expr),
                },
                SelectItem::QualifiedWildcard(ast::SelectItemQualifiedWildcardKind::ObjectName(name), _) => {
                    let (qualifier, outline) =
                        (name.0.last().and_then(|part| part.as_ident()).map(lower), &self.outline);
                    let is_it = |source: &usize| Some(&outline.sources[*source].known_as) == qualifier.as_ref();
                    // It shows the whole row of a source from outside.
                    if !outline.blocks[self.block()].sources.iter().any(is_it) {
                        self.add_object_name(name);
                    }
                    Output::Star(qualifier)
                }
                SelectItem::Wildcard(_) => Output::Star(None),
                // No source has this name, so the columns are unknown.
                _ => Output::Star(Some(" ".into())),
            };
            let block = self.block();
            self.outline.blocks[block].outputs.push(output);
        }
    }

    /// Gives the name that one of DISTINCT ON stands for, since an output's label comes before a column there.
    fn output_before_column(&self, name: usize) -> Option<usize> {
        let parts = &self.outline.names[name].parts;
        let labelled = self.outline.blocks[self.block()].outputs.iter().find_map(|output| match output {
            Output::Value { label: Some(label), name, .. } if std::slice::from_ref(label) == parts => Some(*name),
            _ => None,
        });
        labelled.unwrap_or(Some(name))
    }

    pub(super) fn enter_select(&mut self, select: &ast::Select) -> Option<()> {
        let id = *self.blocks.get(&ptr::from_ref(select))?;
        self.frames.last_mut()?.block = id;
        self.add_from(Side::new(), &select.from, select.selection.as_ref())?;
        self.add_outputs(&select.projection);
        let GroupByExpr::Expressions(items, modifiers) = &select.group_by else { return None };
        let mut groups = Vec::new();
        for item in items.iter().filter(|_| modifiers.is_empty()) {
            let outputs = &self.outline.blocks[id].outputs;
            let before_star = outputs.iter().map_while(|output| match output {
                Output::Value { name, .. } => Some(*name),
                Output::Star(_) => None,
            });
            let by_number = ordinal(item).and_then(|position| before_star.clone().nth(position)?);
            groups.extend(by_number.or_else(|| self.name(item)));
        }
        let on = if let Some(ast::Distinct::On(values)) = &select.distinct { Some(self.names(values)) } else { None };
        let on = on.map(|names| names.into_iter().filter_map(|name| self.output_before_column(name)).collect());
        let block = &mut self.outline.blocks[id];
        (block.groups, block.is_grouped) = (groups, !items.is_empty() || select.having.is_some());
        block.is_distinct = select.distinct == Some(ast::Distinct::Distinct);
        block.is_opaque |= select.top.is_some() || select.qualify.is_some();
        block.partitions.extend(on);
        for ast::NamedWindowDefinition(_, window) in &select.named_window {
            if let ast::NamedWindowExpr::WindowSpec(spec) = window {
                self.add_window(spec);
            }
        }
        Some(())
    }

    pub(super) fn leave_select(&mut self, select: &ast::Select) -> Option<()> {
        let (id, start) = (self.block(), self.at(&select.select_token)?);
        let is_any = |token: &usize, words: &[&str]| words.iter().any(|word| self.script.is(*token, word));
        let leading = std::iter::successors(self.script.next(start), |token| self.script.next(*token))
            .take_while(|token| is_any(token, &OUTER_HINTS) || is_any(token, &OTHER_MODIFIERS));
        let hints = Vec::from_iter(leading.filter(|at| is_any(at, &OUTER_HINTS) && !self.names.contains_key(at)));
        self.outline.outer_hints.extend(hints);
        let ends = ["order", "limit", "offset", "fetch", "for", "lock", "union", "except", "intersect"];
        let end = self.outline.queries[self.frames.last()?.query].tokens.end;
        self.outline.blocks[id].tokens = start..self.with_ranges(|ranges| ranges.until(start, &ends)).end.min(end);
        if matches!(&select.group_by, GroupByExpr::Expressions(items, _) if !items.is_empty()) {
            let by = self
                .script
                .next(self.script.next(self.with_ranges(|ranges| ranges.until(start, &["group"])).end - 1)?)?;
            let items = self.with_ranges(|ranges| ranges.until(by + 1, &["having", "window"]));
            self.outline.blocks[id].grouping = items.start..items.end.min(self.outline.blocks[id].tokens.end);
        }
        let frame = self.frames.last_mut()?;
        frame.block = self.outline.queries[frame.query].block;
        Some(())
    }

    /// A window that extends a named one has that one's partitions.
    pub(super) fn add_window(&mut self, spec: &ast::WindowSpec) {
        if spec.window_name.is_none() {
            let (names, block) = (self.names(&spec.partition_by), self.block());
            self.outline.blocks[block].partitions.push(names);
        }
    }
}

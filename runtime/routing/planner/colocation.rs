//! Finds whether each shard can answer a query from its own rows, and what must be fetched first if it cannot.
//!
//! One source of a block is its *root*: each of the block's rows has one of the root's rows, so the shards' results add
//! up to the whole. A column is *anchored* if its values are keys of the shard that runs the query, as the root's key
//! is. A source whose key must equal an anchored column has all its rows that count on that shard too. Any other
//! sharded source has to be fetched.

use super::names::{Content, Place, Resolved, with_stack};
use crate::routing::placements::Placed;
use crate::sql::{Arm, Conjunct, Output, RANDOM, Role, SourceKind};
use std::collections::HashMap;
use std::ops::Range;

/// Something that is to become an input.
#[derive(Clone, Copy, PartialEq)]
pub enum Fetch {
    Query(usize),
    /// One term of a set operation.
    Block(usize),
    /// The needed rows and columns of a table or of a query in FROM.
    Source(usize),
}

/// Rules out shards for some relations, once the parameters' values are known.
pub enum Narrowing {
    /// The rows that count are on the shards that those relations reach.
    Within { own: Vec<usize>, others: Vec<usize> },
    /// A query in FROM shows the key under these names, and the source's filter holds for it.
    Filter { own: Vec<usize>, source: usize, key: Vec<String> },
}

/// How a query's rows are spread over shards. A query that gives the same rows on every shard has none.
#[derive(Clone)]
pub struct Spread {
    /// The relations whose shards have its rows. The first one's placement stands for all.
    pub roots: Vec<usize>,
    /// The relations that are read only on the shard of a row of the result.
    members: Vec<usize>,
    /// For each column of the key, the outputs that show it. A table on one shard has a key of no columns.
    pub key: Option<Vec<Vec<usize>>>,
    /// The shards' results, put end to end, are its rows. Otherwise they would have to be merged.
    pub adds_up: bool,
    /// What to fetch so that it is no longer spread.
    pub undo: Vec<Fetch>,
}

/// A source whose rows that count are all on this shard.
#[derive(Clone)]
struct Anchor {
    source: usize,
    spread: Spread,
    is_padded: bool,
}

pub struct Colocation<'a> {
    resolved: &'a Resolved<'a>,
    /// The shards have one engine, so each may form the groups of its own keys.
    is_uniform: bool,
    /// An UPDATE that moves rows reads its condition twice, and may have no subquery that sees the first step.
    pub is_move: bool,
    pub fetches: Vec<Fetch>,
    /// These may differ from shard to shard, and so are fetched if the statement runs on several.
    pub unsteady: Vec<Fetch>,
    pub narrowings: Vec<Narrowing>,
    named: HashMap<usize, Option<Spread>>,
    /// The blocks that some call aggregates.
    aggregated: Vec<usize>,
}

fn is_on_one_shard(spread: &Spread) -> bool {
    spread.key.as_ref().is_some_and(Vec::is_empty)
}

impl<'a> Colocation<'a> {
    pub fn new(resolved: &'a Resolved<'a>, is_uniform: bool) -> Self {
        let calls = resolved.outline.calls.iter().filter(|call| resolved.aggregates(call));
        let aggregated = calls.flat_map(|call| resolved.aggregated_by(call)).collect();
        let (fetches, unsteady, narrowings, named) = Default::default();
        Self { resolved, is_uniform, is_move: false, fetches, unsteady, narrowings, named, aggregated }
    }

    fn placement(&self, spread: &Spread) -> &'a Placed {
        &self.resolved.placed[spread.roots[0]]
    }

    pub fn are_colocated(ours: &Placed, theirs: &Placed) -> bool {
        if ours.is_sharded() { ours.is_colocated_with(theirs) } else { ours.layout == theirs.layout }
    }

    fn table(&self, source: usize, relation: usize) -> Option<Spread> {
        let (placed, table) = (&self.resolved.placed[relation], &self.resolved.tables[relation]);
        let position = |key: &String| Some(vec![table.columns.iter().position(|column| column.name == *key)?]);
        let is_together = !placed.is_sharded() || placed.keeps_equal_keys_together();
        (placed.is_sharded() || !placed.is_distributed()).then(|| Spread {
            roots: vec![relation],
            members: vec![relation],
            key: placed.key().iter().map(position).collect::<Option<_>>().filter(|_| is_together),
            adds_up: true,
            undo: vec![Fetch::Source(source)],
        })
    }

    /// What to fetch in place of a part of the statement.
    fn undo(&self, part: Fetch, tokens: &Range<usize>, spread: &Spread) -> Vec<Fetch> {
        let stands_alone = !tokens.is_empty() && self.resolved.needs_of(tokens).is_some();
        if stands_alone && !self.resolved.loses_meaning(tokens) { vec![part] } else { spread.undo.clone() }
    }

    fn undo_query(&self, query: usize, spread: &Spread) -> Vec<Fetch> {
        self.undo(Fetch::Query(query), &self.resolved.outline.queries[query].tokens, spread)
    }

    /// Gives the spread of a source whose rows add up, and fetches one whose rows do not.
    fn source(&mut self, source: usize, anchors: &[Anchor]) -> Option<Spread> {
        let outline = self.resolved.outline;
        let (query, spread) = match outline.sources[source].kind {
            SourceKind::Relation(relation) => return self.table(source, relation),
            SourceKind::Other => return None,
            SourceKind::Query(query) => (query, self.nested(query, anchors)?),
            SourceKind::Named(query) => (query, self.named(query)?),
        };
        let mut spread = Spread { undo: self.undo_query(query, &spread), ..spread };
        if !spread.adds_up {
            self.fetches.extend(spread.undo);
            return None;
        }
        let fields = &self.resolved.fields[source];
        spread.key = spread.key.filter(|key| key.is_empty() || !fields.is_open);
        let is_plain = outline.sources[source].renames.is_empty() && self.resolved.has_distinct_names(source);
        if outline.sources[source].kind == SourceKind::Query(query) && is_plain && spread.undo == [Fetch::Query(query)]
        {
            spread.undo = vec![Fetch::Source(source)];
        }
        let name =
            |outputs: &Vec<usize>| fields.list.get(outputs[0])?.name.clone().filter(|name| !fields.has_twice(name));
        if let Some(key) = spread.key.as_ref().and_then(|key| key.iter().map(name).collect::<Option<Vec<_>>>())
            && !key.is_empty()
            && self.is_only_use(source)
        {
            self.narrowings.push(Narrowing::Filter { own: spread.members.clone(), source, key });
        }
        Some(spread)
    }

    /// Says whether what is known of a source's rows holds for the relations within it.
    fn is_only_use(&self, source: usize) -> bool {
        let sources = &self.resolved.outline.sources;
        !matches!(sources[source].kind, SourceKind::Named(_))
            || sources.iter().filter(|other| other.kind == sources[source].kind).count() == 1
    }

    fn named(&mut self, query: usize) -> Option<Spread> {
        if let Some(known) = self.named.get(&query) {
            return known.clone();
        }
        // A recursive query finds this.
        self.named.insert(query, None);
        let (outline, mut spread) = (self.resolved.outline, self.nested(query, &[]));
        let uses = Vec::from_iter(outline.sources.iter().filter(|source| source.kind == SourceKind::Named(query)));
        if let Some(spread) = &mut spread {
            let is_recursive = uses.iter().any(|source| outline.queries[query].tokens.contains(&source.tokens.start));
            spread.adds_up &= !is_recursive || is_on_one_shard(spread);
            // Another use may need other rows of it.
            if uses.len() > 1 {
                spread.members.clear();
            }
        }
        self.named.insert(query, spread.clone());
        spread
    }

    fn nested(&mut self, query: usize, anchors: &[Anchor]) -> Option<Spread> {
        let (outline, mut spread) = (self.resolved.outline, with_stack(|| self.query(query, anchors)));
        let own = &outline.queries[query];
        let is_random = outline.calls_within(&own.tokens).any(|call| RANDOM.contains(&&*call.name));
        let is_shared = outline.sources.iter().filter(|source| source.kind == SourceKind::Named(query)).count() > 1;
        if (own.has_paging || is_random)
            && !matches!(own.role, Role::Rows)
            && (spread.is_none() || is_shared)
            && self.resolved.needs_of(&own.tokens).is_some()
        {
            self.unsteady.push(Fetch::Query(query));
        }
        if let Some(spread) = spread.as_mut().filter(|spread| !is_on_one_shard(spread)) {
            // An aggregate or an array may depend on the order.
            spread.adds_up &= !own.has_paging && !own.has_order;
        }
        spread
    }

    /// Gives the spread of the whole statement, before its ORDER BY and LIMIT.
    pub fn statement(&mut self) -> Option<Spread> {
        self.query(0, &[])
    }

    /// Gives the spread of an INSERT's rows.
    pub fn rows(&mut self, query: usize, target: usize) -> Option<Spread> {
        let spread = self.table(target, 0).filter(is_on_one_shard);
        self.nested(query, &Vec::from_iter(spread.map(|spread| Anchor { source: target, spread, is_padded: false })))
    }

    fn query(&mut self, query: usize, anchors: &[Anchor]) -> Option<Spread> {
        let (outline, mut spreads) = (self.resolved.outline, Vec::new());
        let own = &outline.queries[query];
        for arm in &own.arms {
            spreads.push(match *arm {
                Arm::Block(block) if own.arms.len() == 1 => return self.block(block, anchors),
                Arm::Block(block) => self.block(block, anchors).map(|spread| Spread {
                    undo: self.undo(Fetch::Block(block), &outline.blocks[block].tokens, &spread),
                    ..spread
                }),
                Arm::Query(inner) => {
                    self.nested(inner, anchors).map(|spread| Spread { undo: self.undo_query(inner, &spread), ..spread })
                }
            });
        }
        // A subquery in the ORDER BY or LIMIT of a set operation.
        self.subqueries(own.block, anchors);
        let has_whole_arm = spreads.iter().any(Option::is_none);
        let joined = spreads.into_iter().flatten().reduce(|all, next| {
            let (ours, theirs) = (self.placement(&all), self.placement(&next));
            let common = |(ours, theirs): (&Vec<usize>, &Vec<usize>)| {
                Some(Vec::from_iter(ours.iter().copied().filter(|output| theirs.contains(output))))
                    .filter(|both| !both.is_empty())
            };
            let key = all.key.as_ref().zip(next.key.as_ref()).filter(|_| Self::are_colocated(ours, theirs));
            let key = key.and_then(|(ours, theirs)| ours.iter().zip(theirs).map(common).collect());
            let is_beside = |id| ours.layout.site(id) == theirs.layout.site(id);
            let is_beside =
                ours.layout.shards() == theirs.layout.shards() && ours.layout.shards().iter().all(is_beside);
            // Each engine has its own rules for the types of the terms' columns, and for which rows are equal.
            let compares_alike = self.is_uniform && (!own.compares_arms || key.is_some());
            Spread {
                adds_up: all.adds_up && next.adds_up && is_beside && compares_alike,
                key,
                roots: [all.roots, next.roots].concat(),
                members: [all.members, next.members].concat(),
                undo: [all.undo, next.undo].concat(),
            }
        })?;
        if is_on_one_shard(&joined) || (joined.adds_up && !has_whole_arm) {
            return Some(Spread { adds_up: true, ..joined });
        }
        self.fetches.extend(joined.undo);
        None
    }

    /// The pairs of columns that must be equal in each row of `source` that counts, its own column first.
    fn equalities(&self, source: usize, counts: impl Fn(&Conjunct) -> bool) -> Vec<(usize, Place)> {
        let (resolved, mut pairs) = (self.resolved, Vec::new());
        let block = &resolved.outline.blocks[resolved.outline.sources[source].block];
        for conjunct in block.conjuncts.iter().filter(|conjunct| counts(conjunct)) {
            pairs.extend(
                conjunct
                    .equates
                    .and_then(|[left, right]| resolved.meanings[left].sure.zip(resolved.meanings[right].sure)),
            );
        }
        for (columns, _, side) in block.merges.iter().filter(|(_, scope, _)| counts(scope)) {
            let right = &side.end;
            let (fields, earlier) =
                (&resolved.fields[*right].list, block.sources.iter().take_while(|earlier| *earlier != right));
            for (position, name) in
                fields.iter().enumerate().filter_map(|(position, field)| Some((position, field.name.as_ref()?)))
            {
                let having = |source: &usize| {
                    Some((
                        *source,
                        resolved.fields[*source].list.iter().position(|field| field.name.as_ref() == Some(name))?,
                    ))
                };
                let left = Vec::from_iter(earlier.clone().filter_map(having));
                // With several on the left, only an earlier USING of inner and left joins tells which one is meant.
                let is_sure = left.len() == 1 || (!block.pads_left && block.merges.len() + 1 == block.sources.len());
                // Engines differ on whether a source before a comma is on the left.
                let is_sure = is_sure && left.iter().all(|(source, _)| side.contains(source));
                if let Some(left) =
                    left.first().filter(|_| is_sure && columns.as_ref().is_none_or(|listed| listed.contains(name)))
                {
                    pairs.push((*left, (*right, position)));
                }
            }
        }
        let both_ways = pairs.into_iter().flat_map(|(one, other)| [(one, other), (other, one)]);
        both_ways
            .filter(|(own, other)| own.0 == source && other.0 != source)
            .map(|(own, other)| (own.1, other))
            .collect()
    }

    fn is_tied(&self, own: &Spread, equalities: &[(usize, Place)], to: &Anchor) -> bool {
        let equates = |(ours, theirs): (&Vec<usize>, &Vec<usize>)| {
            equalities
                .iter()
                .any(|(own, (source, other))| *source == to.source && ours.contains(own) && theirs.contains(other))
        };
        own.key.as_ref().zip(to.spread.key.as_ref()).is_some_and(|(ours, theirs)| {
            ours.iter().zip(theirs).all(equates) && Self::are_colocated(self.placement(own), self.placement(&to.spread))
        })
    }

    /// Adds to `anchors` the sources that they tie, directly or through each other.
    fn anchor(&self, anchors: &mut Vec<Anchor>, loose: &[(Anchor, Vec<(usize, Place)>)]) {
        let mut next = 0;
        while let Some(to) = anchors.get(next).cloned() {
            next += 1;
            for (own, equalities) in loose {
                if anchors.iter().all(|known| known.source != own.source) && self.is_tied(&own.spread, equalities, &to)
                {
                    anchors.push(own.clone());
                }
            }
        }
    }

    fn block(&mut self, id: usize, outer: &[Anchor]) -> Option<Spread> {
        let (resolved, outline) = (self.resolved, self.resolved.outline);
        let block = &outline.blocks[id];
        let is_lateral = |source: usize| {
            outline
                .query_of(source)
                .is_some_and(|query| matches!(outline.queries[query].role, Role::From { is_lateral: true }))
        };
        let mut loose = Vec::new();
        for source in block.sources.iter().copied().filter(|source| !is_lateral(*source)) {
            let Some(spread) = self.source(source, outer) else { continue };
            let is_padded = outline.sources[source].is_padded && !is_on_one_shard(&spread);
            loose.push((
                Anchor { source, spread, is_padded },
                self.equalities(source, |conjunct| conjunct.restricts.contains(&source)),
            ));
        }
        for (own, equalities) in loose.iter().filter(|(own, _)| !is_on_one_shard(&own.spread)) {
            let others = outer.iter().chain(loose.iter().map(|(other, _)| other));
            for to in Vec::from_iter(others.filter(|to| self.is_tied(&own.spread, equalities, to))) {
                self.narrowings
                    .push(Narrowing::Within { own: own.spread.members.clone(), others: to.spread.roots.clone() });
            }
        }

        let mut anchors = outer.to_vec();
        self.anchor(&mut anchors, &loose);
        let (tied_outside, is_among) =
            (anchors.len(), |anchors: &[Anchor], source| anchors.iter().any(|known| known.source == source));
        let target = outline.queries[block.query].write.as_ref().map(|write| write.target);
        let may_lead = |root: &&Anchor| {
            target.map_or(!root.is_padded, |target| root.source == target) && !is_among(&anchors, root.source)
        };
        let with_tied = |root: &Anchor| {
            let mut tied = vec![root.clone()];
            self.anchor(&mut tied, if self.is_move && target.is_some() { &[] } else { &loose });
            tied
        };
        // The largest part stays where it is.
        let weight = |tied: &Vec<Anchor>| {
            (tied.iter().map(|one| resolved.weight(one.source, &one.spread.roots)).sum::<u64>(), tied.len())
        };
        let candidates = loose.iter().map(|(root, _)| root).filter(may_lead).map(with_tied).rev();
        let own = self.full_join(id, &loose).unwrap_or_else(|| candidates.max_by_key(weight).unwrap_or_default());
        anchors.extend(own.iter().cloned());
        let left = loose.iter().filter(|(one, _)| !is_among(&anchors, one.source));
        self.fetches.extend(left.flat_map(|(one, _)| one.spread.undo.clone()));

        let in_sight = if self.is_move && target.is_some() { &[][..] } else { &anchors };
        for query in
            block.sources.iter().filter(|source| is_lateral(**source)).filter_map(|source| outline.query_of(*source))
        {
            if let Some(spread) = self.nested(query, in_sight) {
                self.fetches.extend(self.undo_query(query, &spread));
            }
        }
        self.subqueries(id, in_sight);
        self.spread_of(id, &anchors[tied_outside..])
    }

    /// Two sources whose keys a FULL JOIN equates are both roots.
    fn full_join(&self, id: usize, loose: &[(Anchor, Vec<(usize, Place)>)]) -> Option<Vec<Anchor>> {
        let [(left, _), (right, _)] = loose else { return None };
        let block = &self.resolved.outline.blocks[id];
        let equalities = self.equalities(right.source, |conjunct| conjunct.restricts.is_empty());
        let mut left = left.clone();
        let is_tied = block.is_full_join && !block.is_opaque && self.is_tied(&right.spread, &equalities, &left);
        left.spread.roots.extend(&right.spread.roots);
        left.spread.undo.extend(&right.spread.undo);
        is_tied.then(|| vec![left, right.clone()])
    }

    fn subqueries(&mut self, id: usize, anchors: &[Anchor]) {
        let (resolved, outline) = (self.resolved, self.resolved.outline);
        for query in outline.blocks[id].subqueries.iter().copied() {
            let Some(spread) = self.nested(query, anchors) else { continue };
            // Only the rows with the subject's own key can match, and those are here. With a NULL subject, the answer
            // would depend on whether any shard has a row.
            let matches = |subjects: &[Option<usize>]| {
                let place = |(output, name): (usize, &Option<usize>)| Some((output, resolved.meanings[(*name)?].sure?));
                let equalities = Vec::from_iter(subjects.iter().enumerate().filter_map(place));
                anchors
                    .iter()
                    .find(|to| !to.is_padded && self.is_tied(&spread, &equalities, to))
                    .filter(|_| subjects.len() == spread.key.as_ref().map_or(0, Vec::len))
            };
            match &outline.queries[query].role {
                Role::In(subjects)
                    if spread.adds_up
                        && let Some(to) = matches(subjects) =>
                {
                    self.narrowings.push(Narrowing::Within { own: spread.members, others: to.spread.roots.clone() });
                }
                _ if is_on_one_shard(&spread) && anchors.iter().any(|to| self.is_tied(&spread, &[], to)) => {}
                _ => self.fetches.extend(self.undo_query(query, &spread)),
            }
        }
    }

    /// `own` are the block's root and the sources that it ties.
    fn spread_of(&self, id: usize, own: &[Anchor]) -> Option<Spread> {
        let (resolved, block, root) = (self.resolved, &self.resolved.outline.blocks[id], own.first()?);
        let members = own.iter().flat_map(|one| one.spread.members.iter().copied()).collect();
        let mut spread = Spread { members, ..root.spread.clone() };
        if is_on_one_shard(&spread) {
            return Some(spread);
        }
        // The rows that an outer join pads have no key, and are on every shard.
        let keyed =
            || own.iter().filter(|one| !one.is_padded).filter_map(|one| Some((one.source, one.spread.key.as_ref()?)));
        let shown = |values: &[Option<Place>]| {
            let positions = |(source, key): (usize, &Vec<Vec<usize>>)| {
                let showing = |columns: &Vec<usize>| {
                    let is_it =
                        |at: &usize| values[*at].is_some_and(|place| place.0 == source && columns.contains(&place.1));
                    Some(Vec::from_iter((0..values.len()).filter(is_it))).filter(|found| !found.is_empty())
                };
                key.iter().map(showing).collect::<Option<Vec<_>>>()
            };
            keyed().find_map(positions)
        };
        let outputs = resolved.outputs(id);
        let places = Vec::from_iter(outputs.list.iter().map(|field| resolved.place_of(field.content)));
        let has_key = |names: &[usize]| {
            let place = |name: &usize| match (&resolved.meanings[*name], &block.outputs) {
                (meaning, outputs)
                    if meaning.candidates.is_empty()
                        && let Some(Output::Value { name, .. }) = meaning.alias.map(|at| &outputs[at]) =>
                {
                    resolved.place_of(Content::Name((*name)?))
                }
                (meaning, _) => meaning.sure,
            };
            self.is_uniform && shown(&Vec::from_iter(names.iter().map(place))).is_some()
        };
        let is_grouped = block.is_grouped || self.aggregated.contains(&id);
        let counts_rows = resolved.outline.calls.iter().any(|call| call.block == id && call.name == "rownum");
        spread.adds_up = !(block.is_opaque || counts_rows)
            && (self.is_uniform || !resolved.stars_merged(id))
            && (!is_grouped || has_key(&block.groups))
            && block.partitions.iter().all(|names| has_key(names))
            && (!block.is_distinct || (self.is_uniform && shown(&places).is_some()));
        spread.key = shown(&places).filter(|_| !outputs.is_open && spread.adds_up);
        Some(spread)
    }
}

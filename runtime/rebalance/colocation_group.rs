//! Tables that move together, as they are on the shards, and what would keep their rows from moving intact.

use super::links::LinkFinder;
use crate::config::container_order;
use crate::error::{Code, Error, Result};
use crate::ids::ShardId;
use crate::log::{KeyType, Layout};
use crate::rebalance::links::{Links, Referrer, When};
use crate::routing::{Part, agreed_key_types, key_types_in, name_in, order_of};
use crate::shards::{Change, Column, Shards, Table, TableKind};
use crate::sql::TableName;
use crate::value::{ColumnType, PerColumn};
use std::collections::BTreeMap;

pub struct Member {
    pub name: String,
    pub from: Layout,
    pub to: Layout,
    /// The table on each shard of either layout that has it.
    pub parts: BTreeMap<ShardId, Part>,
    /// The table's foreign keys and triggers on each shard that may lose rows.
    pub links: BTreeMap<ShardId, Links>,
    /// A view or a partition with a section of its own has no rows to move, and so no parts. It follows its table.
    pub views: BTreeMap<ShardId, Table>,
}

/// Tables that move together. Each comes after the tables that it refers to, as far as any order allows.
pub struct ColocationGroup(pub Vec<Member>);

fn is_text(column: &Column) -> bool {
    matches!(column.column_type, ColumnType::Text(_))
}

pub fn obstacle(problem: String) -> Error {
    Code::PlacementConflict.error(problem)
}

pub fn is_same_table(one: &TableName, other: &TableName) -> bool {
    crate::routing::record_name(one) == crate::routing::record_name(other)
}

impl Member {
    /// A container's table is made where it is missing, unless this `only_looks`.
    pub async fn read(shards: &Shards, name: &str, (from, to): (Layout, Layout), only_looks: bool) -> Result<Self> {
        let mut member = Self {
            name: name.into(),
            from,
            to,
            parts: BTreeMap::new(),
            links: BTreeMap::new(),
            views: BTreeMap::new(),
        };
        for id in member.shards() {
            let layout = if member.from.shards().contains(&id) { &member.from } else { &member.to };
            let shard = shards.get(layout.database(&id))?.clone();
            if container_order(name).is_some() && !only_looks {
                crate::documents::Containers(&shard).provide(name).await?;
            }
            let Some(spelling) = shard.catalog.spelling_of(&name_in(layout, &id, name)).await? else { continue };
            let Some(table) = shard.catalog.table_now(&spelling).await? else { continue };
            if matches!(table.kind, TableKind::View(_)) {
                member.views.insert(id, table);
                continue;
            }
            member
                .parts
                .insert(id, Part { shard, name: spelling, table: table.into(), order: order_of(name, member.keyed()) });
        }
        Ok(member)
    }

    /// Fails if another shard has gained the table. The member was read without the schema lock, and rows on such a
    /// shard would be left behind.
    pub async fn check_no_new_parts(&self, shards: &Shards) -> Result<()> {
        let now = Self::read(shards, &self.name, (self.from.clone(), self.to.clone()), true).await?;
        let Some(id) = now.parts.keys().find(|id| !self.parts.contains_key(*id)) else { return Ok(()) };
        Err(Code::WrongState.error(format!("`{}` has been made on `{id}` meanwhile; try again", self.name)).on(id))
    }

    pub fn is(&self, id: &ShardId, table: &TableName) -> bool {
        self.parts.get(id).is_some_and(|part| is_same_table(&part.name, table))
    }

    /// Says whether this is a view that may read a table.
    pub fn is_view_of(&self, table: &str) -> bool {
        self.views.values().any(|view| view.is_view_of(table.rsplit('.').next().unwrap_or_default()))
    }

    fn keyed(&self) -> &Layout {
        if self.to.key().is_empty() { &self.from } else { &self.to }
    }

    pub fn key(&self) -> &[String] {
        self.keyed().key()
    }

    /// Gives the shards of both layouts, the old ones first.
    pub fn shards(&self) -> Vec<ShardId> {
        let added = self.to.shards().iter().filter(|id| !self.from.shards().contains(id));
        self.from.shards().iter().chain(added).cloned().collect()
    }

    pub fn is_in_table_mode(&self, source: &ShardId, to: &ShardId) -> bool {
        self.from.site(source).or(self.to.site(to)).is_some()
    }

    pub fn is_container(&self) -> bool {
        container_order(&self.name).is_some()
    }

    pub fn key_types(&self) -> Result<Option<PerColumn<KeyType>>> {
        let parts = self.parts.values().filter(|_| !self.is_container() && !self.key().is_empty());
        agreed_key_types(
            &self.name,
            &parts.map(|part| key_types_in(&part.table, self.key())).collect::<Result<Vec<_>>>()?,
        )
    }

    pub fn part(&self, id: &ShardId) -> Result<&Part> {
        let name = &self.name;
        let missing = || {
            obstacle(format!(
                "shard `{id}` has no table `{name}`; run `shardwright schema apply` with its files, or `shardwright schema copy`"
            ))
        };
        self.parts.get(id).ok_or_else(|| missing().on(id))
    }

    /// Gives the stored columns, which must be the same on every shard that a row may go to.
    pub fn columns(&self) -> Result<Vec<String>> {
        let stored = |part: &Part| {
            let mut names = Vec::from_iter(
                part.table.columns.iter().filter(|column| !column.generated).map(|column| column.name.clone()),
            );
            names.sort();
            names
        };
        let Some((first, columns)) = self.parts.first_key_value().map(|(id, part)| (id, stored(part))) else {
            return Ok(Vec::new());
        };
        match self.parts.iter().find(|(_, part)| stored(part) != columns) {
            Some((other, _)) => {
                Err(obstacle(format!("`{}` has other columns on `{other}` than on `{first}`", self.name)).on(other))
            }
            None => Ok(columns),
        }
    }

    fn check(&self) -> Result<()> {
        for (id, Part { table, .. }) in &self.parts {
            let mut reactions = self.links.get(id).into_iter().flat_map(|links| &links.reactions);
            let problem = match (&table.kind, reactions.find(|reaction| reaction.when == When::Always)) {
                (TableKind::NotTransactional(what), _) => format!("is {what}, whose rows cannot move atomically"),
                _ if let Some((_, cause)) = table.unsafe_reach.iter().find(|(change, _)| *change != Change::Update) => {
                    format!("cannot take part: {cause}")
                }
                (_, Some(reaction)) => {
                    format!(
                        "has {}, which cannot be suspended and would not let rows move unchanged; drop it for that time",
                        reaction.what
                    )
                }
                _ => continue,
            };
            return Err(obstacle(format!("`{}` on `{id}` {problem}", self.name)).on(id));
        }
        self.columns().map(drop)
    }
}

impl ColocationGroup {
    pub async fn link(mut members: Vec<Member>) -> Result<Self> {
        for member in &mut members {
            for (id, part) in &member.parts {
                member.links.insert(id.clone(), LinkFinder(&part.shard).links(&part.name).await?);
            }
        }
        let mut ordered = Vec::new();
        while !members.is_empty() {
            let refers_to = |child: &Member, parent: &Member| {
                child.name != parent.name
                    && parent.links.iter().any(|(id, links)| links.referrers.iter().any(|one| child.is(id, &one.table)))
            };
            // Where foreign keys form a cycle, no order would do, and they are suspended.
            let next =
                members.iter().position(|child| members.iter().all(|parent| !refers_to(child, parent))).unwrap_or(0);
            ordered.push(members.remove(next));
        }
        Ok(Self(ordered))
    }

    pub fn names(&self) -> Vec<String> {
        self.0.iter().map(|member| member.name.clone()).collect()
    }

    /// The member that a foreign key on a shard belongs to.
    pub fn owner(&self, id: &ShardId, referrer: &Referrer) -> Option<&Member> {
        self.0.iter().find(|member| member.is(id, &referrer.table))
    }

    /// Says whether the rows that refer to a member's by this foreign key are deleted only after those, or along with them.
    pub fn leads_back(&self, id: &ShardId, member: &Member, referrer: &Referrer) -> bool {
        let earlier = self.0.iter().take_while(|other| other.name != member.name);
        earlier.chain([member]).any(|other| other.is(id, &referrer.table))
    }

    /// One watermark can stand for all its tables only if a shard sorts their keys alike.
    fn check_orders(&self) -> Result<()> {
        let mut seen = BTreeMap::new();
        for (member, (id, part)) in self.0.iter().flat_map(|member| member.parts.iter().map(move |part| (member, part)))
        {
            let order = |column: &&Column| match part.shard.engine.dialect().semantics.collation_follows_expression {
                true => (column.case_blind && is_text(column)).to_string(),
                false => format!("{} {} {}", column.collation, column.case_blind, is_text(column)),
            };
            let own = Vec::from_iter(part.columns(&part.order)?.iter().map(order));
            let (first, theirs) = seen.entry(id).or_insert((&member.name, own.clone()));
            if *theirs != own {
                return Err(obstacle(format!(
                    "the keys of `{first}` and `{}` differ in type or collation on `{id}`",
                    member.name
                ))
                .on(id));
            }
        }
        Ok(())
    }

    /// Makes all the checks that the catalogs allow. The survey finds whether rows refer to rows with other keys.
    pub fn check(&self) -> Result<()> {
        self.0.iter().try_for_each(Member::check)?;
        for member in self.0.iter().filter(|member| !member.key().is_empty()) {
            for (id, referrer) in
                member.links.iter().flat_map(|(id, links)| links.referrers.iter().map(move |one| (id, one)))
            {
                let (name, child) = (&member.name, &referrer.table);
                let problem = match self.owner(id, referrer) {
                    None => format!(
                        "`{child}` refers to `{name}` on `{id}`, and would not move with it; give both the same placement"
                    ),
                    Some(_)
                        if self.leads_back(id, member, referrer)
                            && !referrer.restricts
                            && !member.parts[id].shard.engine.dialect().moves.ignores_foreign_keys =>
                    {
                        format!(
                            "`{child}` refers to `{name}` on `{id}` in a cycle, and has an ON DELETE action; drop that foreign key for the time"
                        )
                    }
                    Some(_) => continue,
                };
                return Err(obstacle(problem).on(id));
            }
        }
        self.check_orders()
    }
}

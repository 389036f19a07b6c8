//! Finds the table that a relation goes with, from the file and from the shards' catalogs.

use super::ddl::{Kinship, Subject};
use super::file::File;
use crate::error::{Code, Result};
use crate::routing::record_name;
use crate::shards::text;
use crate::sql::TableName;
use crate::transactions::Coordinator;
use std::collections::{BTreeMap, BTreeSet};

/// More levels of partitions than any table has.
const MAX_DEPTH: usize = 32;

/// Relations are known by the names that their placements would have.
#[derive(Default)]
pub struct Parents {
    parents: BTreeMap<String, TableName>,
    /// The views, sequences and other relations that have no rows to place.
    others: BTreeSet<String>,
}

impl Parents {
    /// Reads what the shards have before the file has run. A shard that does not answer fails its statements later.
    async fn ask(&mut self, coordinator: &Coordinator, name: &TableName) {
        for shard in coordinator.shards.iter() {
            let Some(sql) = shard.engine.dialect().migrations.relation.filter(|_| shard.is_served()) else { continue };
            let Some(row) = shard.catalog.rows_about(sql, name).await.ok().and_then(|mut rows| rows.pop()) else {
                continue;
            };
            let root = TableName(
                [1, 2]
                    .iter()
                    .map(|at| (text(&row, *at).to_owned(), true))
                    .filter(|(part, _)| !part.is_empty())
                    .collect(),
            );
            if text(&row, 0) != "table" {
                self.others.insert(record_name(name));
            } else if root.0.last().map(|(own, _)| own) != Some(&name.resolve(shard.engine).1) {
                self.parents.insert(record_name(name), root);
            }
            return;
        }
    }

    pub async fn of(coordinator: &Coordinator, File { script, statements, .. }: &File) -> Result<Self> {
        let (mut found, mut asked, mut created) = (Self::default(), BTreeSet::new(), BTreeSet::new());
        let placements = &coordinator.router.placements;
        for statement in statements {
            let names = match &statement.subject {
                Subject::DropTable(name) | Subject::RenameTable(name, _) | Subject::Table(name) => vec![name],
                Subject::Tables(tables) => tables.iter().map(|(name, _)| name).collect(),
                _ => Vec::new(),
            };
            for name in names {
                if !placements.find(name)?.is_distributed() && asked.insert(record_name(name)) {
                    found.ask(coordinator, name).await;
                }
            }
            match &statement.subject {
                Subject::CreateTable(name) => {
                    found.others.remove(&record_name(name));
                    created.insert(record_name(name));
                }
                Subject::View(name) | Subject::Sequence(name) => _ = found.others.insert(record_name(name)),
                Subject::RenameTable(from, to) if let Some(parent) = found.parents.get(&record_name(from)) => {
                    found.parents.insert(record_name(to), parent.clone());
                }
                _ => {}
            }
            match &statement.kinship {
                Some(Kinship::Created(child, parent)) => _ = found.parents.insert(record_name(child), parent.clone()),
                Some(Kinship::Attached(child, parent)) => {
                    if !created.contains(&record_name(child)) && asked.insert(record_name(child)) {
                        found.ask(coordinator, child).await;
                    }
                    let [own, theirs] = [child, parent].map(|name| placements.find(found.root(name)));
                    if own?.layout != theirs?.layout && !created.contains(&record_name(child)) {
                        return Err(Code::Unsupported.error(format!(
                            "line {}: `{child}` is not placed as `{parent}` is, so its rows would be on the wrong shards; make it with \
                             PARTITION OF, or in the file that attaches it",
                            statement.line
                        )));
                    }
                    found.parents.insert(record_name(child), parent.clone());
                }
                Some(Kinship::Owned(sequence, table)) => {
                    // A sequence that another table draws on too is needed wherever that is.
                    let bare = record_name(sequence).rsplit('.').next().unwrap_or_default().to_owned();
                    let is_shared = statements.iter().any(|other| match &other.subject {
                        Subject::CreateTable(name) | Subject::Table(name) => {
                            ![record_name(table), record_name(sequence)].contains(&record_name(name))
                                && crate::shards::sequences_in(script.text(&other.tokens)).contains(&bare)
                        }
                        _ => false,
                    });
                    found.parents.extend((!is_shared).then(|| (record_name(sequence), table.clone())));
                }
                Some(Kinship::Detached(..)) | None => {}
            }
        }
        Ok(found)
    }

    /// Gives the table at the root of a relation's partitions, its inheritance or its ownership, which may be itself.
    pub fn root<'a>(&'a self, name: &'a TableName) -> &'a TableName {
        (0..MAX_DEPTH).fold(name, |name, _| self.parents.get(&record_name(name)).unwrap_or(name))
    }

    pub fn has_parent(&self, name: &TableName) -> bool {
        self.parents.contains_key(&record_name(name))
    }

    pub fn is_no_table(&self, name: &TableName) -> bool {
        self.others.contains(&record_name(name))
    }
}

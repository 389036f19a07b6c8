//! Which shard holds one key.

use super::Router;
use crate::config::container_order;
use crate::error::{Code, Error, Result};
use crate::ids::{Digest, ShardId};
use crate::log::{KeyType, Layout, Pins};
use crate::routing::placements::{Placed, Rule};
use crate::routing::receiver::{key_of, no_shard};
use crate::routing::statement::UnderKey;
use crate::sql::TableName;
use crate::value::{Key, KeyKind, Param, PerColumn, Value};
use std::sync::Arc;

pub struct Route {
    pub shard: ShardId,
    /// The table does not exist yet, so the key's type was guessed from its value.
    pub guessed_type: Option<PerColumn<KeyKind>>,
}

fn values_of(table: &Placed, key: &Param) -> Result<Vec<Param>> {
    let columns = table.key();
    if columns.len() == 1 {
        return Ok(vec![key.clone()]);
    }
    key.elements().filter(|values| values.len() == columns.len()).ok_or_else(|| {
        let (name, count, columns) = (&table.name, columns.len(), columns.join(", "));
        Code::InvalidValue.error(format!("the key of `{name}` is an array of {count} values: {columns}"))
    })
}

async fn shard_of(table: &Placed, strategy: &Rule, values: &[Param], kinds: &[KeyKind]) -> Result<ShardId> {
    let canonical = |(value, kind): (&Param, &KeyKind)| {
        kind.key(value)?.ok_or_else(|| Code::MissingShardKey.error("the shard key is NULL"))
    };
    let key = values.iter().zip(kinds).map(canonical).collect::<Result<_>>()?;
    strategy.route(vec![key]).await?.pop().flatten().ok_or_else(|| no_shard(table, values))
}

impl Placed {
    /// A container has no key column, so the type of the JSON value is the key's. This is a stored format.
    fn document_key(&self, key: &Param) -> Result<Key> {
        let read = match key {
            Param::Bool(_) => KeyKind::Boolean.key(key),
            Param::Number(_) => KeyKind::Number.key(key),
            Param::Null => KeyKind::Text.key(&Param::text("")),
            _ if self.plugin() == Some("date-range") => KeyKind::Timestamp.key(key),
            _ => KeyKind::Text.key(key),
        };
        read?.ok_or_else(|| Code::MissingShardKey.error("the shard key is NULL"))
    }

    /// Gives the key of a row from its key columns as a shard holds them, or `None` if they are not a valid key.
    fn stored_key(&self, types: &[KeyType], values: &[Value]) -> Option<Vec<Key>> {
        if container_order(&self.name).is_some() {
            let parts: Vec<Param> = serde_json::from_str(values.first()?.as_text()?).ok()?;
            return Some(vec![self.document_key(parts.first()?).ok()?]);
        }
        values.iter().zip(types).map(|(value, known)| key_of(value, known.kind).ok()?).collect()
    }

    /// Gives the name by which a row's key would be pinned, given its key columns.
    pub fn pin_of(&self, values: &[Value]) -> Option<String> {
        self.stored_key(&self.key_types()?, values).map(|key| Pins::name_of(&key))
    }

    /// Where rows belong in the end, given their key columns. `None` for a row that no shard takes.
    pub async fn destinations_of(&self, rows: Vec<&[Value]>) -> Result<Vec<Option<ShardId>>> {
        let rule = self.rule().ok_or_else(|| Code::Internal.error("the table has no strategy"))?;
        let types = self.key_types().map(|types| types.to_vec()).unwrap_or_default();
        let keys = Vec::from_iter(rows.into_iter().map(|values| self.stored_key(&types, values)));
        let mut shards = rule.destinations(keys.iter().flatten().cloned().collect()).await?.into_iter();
        Ok(keys.iter().map(|key| key.as_ref().and_then(|_| shards.next()?)).collect())
    }

    /// The database that would hold a row whose key is spelt like this, if that is a key of this table.
    pub async fn database_of_text(&self, key: &str) -> Option<ShardId> {
        let kinds: Vec<_> = self.key_types()?.iter().map(|known| known.kind).collect();
        let values = values_of(self, &Param::text(key)).ok()?;
        Some(self.layout.database(&shard_of(self, self.rule()?, &values, &kinds).await.ok()?).clone())
    }
}

impl Router {
    /// Finds a document's shard. Without the document's `slot`, it gives the shard that a running rebalancing will
    /// leave it on.
    pub async fn route_document(
        &self,
        table: &str,
        key: &Param,
        slot: Option<&Digest>,
    ) -> Result<(ShardId, Arc<Placed>)> {
        let table = self.find(&TableName::unquoted(table))?;
        let rule = table.rule().ok_or_else(|| Code::Internal.error("a container has no strategy"))?;
        let canonical = vec![table.document_key(key)?];
        let shard = match slot {
            Some(slot) => rule.route_at(canonical, Param::text(slot)).await?,
            None => rule.destinations(vec![canonical]).await?.pop().flatten(),
        };
        Ok((shard.ok_or_else(|| no_shard(&table, std::slice::from_ref(key)))?, table))
    }

    /// Finds the table and the shard of a key that a statement is to run under.
    pub(super) async fn pin(&self, UnderKey { table, value }: &UnderKey) -> Result<(Arc<Placed>, ShardId)> {
        let located = async { Ok((self.find(&TableName::unquoted(table))?, self.route(table, value).await?.shard)) };
        located.await.map_err(|error: Error| error.context("`key`"))
    }

    /// Reads a key of a sharded table that exists. A key of several columns is an array.
    pub async fn key_in(&self, table: &Arc<Placed>, key: &Param) -> Result<Vec<Key>> {
        self.learn_key_types(table, &TableName::unquoted(&table.name)).await?;
        let (values, types) =
            (values_of(table, key)?, table.key_types().map(|types| types.to_vec()).unwrap_or_default());
        let read = |(value, known): (&Param, &KeyType)| {
            known.kind.key(value)?.ok_or_else(|| Code::MissingShardKey.error("the shard key is NULL"))
        };
        values.iter().zip(&types).map(read).collect()
    }

    /// A key of several columns is an array.
    pub async fn route(&self, name: &str, key: &Param) -> Result<Route> {
        let name = TableName::unquoted(name);
        let table = self.find(&name)?;
        let Some(strategy) = &table.rule else {
            return Err(match &table.layout {
                Layout::Single { shards: [home] } => Code::UnknownTable
                    .error(format!("`{name}` is not a sharded table; if it exists, it is on `{home}`")),
                _ => Code::InvalidRequest.error(format!("`{name}` is replicated, so each of its shards has every row")),
            });
        };
        let values = values_of(&table, key)?;
        match self.learn_key_types(&table, &name).await {
            Err(error) if matches!(error.code, Code::UnknownTable | Code::ShardUnavailable) => {}
            learnt => learnt?,
        }
        if let Some(known) = table.key_types() {
            let kinds: Vec<_> = known.iter().map(|known| known.kind).collect();
            return Ok(Route { shard: shard_of(&table, strategy, &values, &kinds).await?, guessed_type: None });
        }

        let guess = async |preferred: Option<KeyKind>| {
            let kind_of = |value: &Param| match (preferred.filter(|kind| kind.key(value).is_ok()), value) {
                (Some(kind), _) => kind,
                (_, Param::Bool(_)) => KeyKind::Boolean,
                (_, Param::Number(_)) => KeyKind::Number,
                _ => KeyKind::Text,
            };
            let kinds: PerColumn<_> = values.iter().map(kind_of).collect();
            Ok(Route { shard: shard_of(&table, strategy, &values, &kinds).await?, guessed_type: Some(kinds) })
        };
        let mut route = guess(None).await;
        for kind in [KeyKind::Number, KeyKind::Timestamp] {
            let refused = route.as_ref().is_err_and(|error: &Error| error.code == Code::PluginFailed);
            if refused && values.iter().any(|value| kind.key(value).is_ok()) {
                route = guess(Some(kind)).await;
            }
        }
        route
    }
}

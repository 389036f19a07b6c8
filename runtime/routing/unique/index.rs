//! The statements about one index's claims, and about the rows that may own them.

use crate::error::{Code, Error, Result, shorten};
use crate::ids::ShardId;
use crate::log::{UniqueRecord, UniqueState};
use crate::routing::placements::{Placed, name_in};
use crate::routing::ranges::{Draft, Part};
use crate::routing::receiver::key_of;
use crate::shards::{Column, Query, Shards, slot};
use crate::sql::TableName;
use crate::value::{Key, Param, Value};
use std::sync::Arc;

pub struct UniqueIndex {
    pub record: UniqueRecord,
    pub placed: Arc<Placed>,
    /// The table of claims. Its order is by the columns that have the values.
    pub claims: Part,
    /// It has been opened for a transaction that has changed the schema.
    pub follows_ddl: bool,
}

/// The values that one row has in an index's columns, and that row's shard key.
#[derive(Clone)]
pub struct Claim {
    pub values: Vec<Value>,
    pub owner: String,
}

/// Spells a test of these columns against the values.
fn equal(draft: &mut Draft, columns: &[&Column], values: &[Value]) -> String {
    let terms = columns
        .iter()
        .zip(values)
        .map(|(column, value)| format!("{} = {}", draft.name(column), draft.value(column, value)));
    Vec::from_iter(terms).join(" AND ")
}

impl UniqueIndex {
    pub async fn open(shards: &Shards, placed: &Arc<Placed>, record: UniqueRecord) -> Result<Self> {
        let shard = shards.get(&record.shard)?.clone();
        shard.admit().await?;
        let (name, table) = shard.catalog.table_in_any_case(&TableName::unquoted(&record.claims)).await?;
        let claims = Part { shard, name, table, order: (0..record.columns.len()).map(slot).collect() };
        Ok(Self { record, placed: placed.clone(), claims, follows_ddl: crate::shards::is_lending() })
    }

    pub fn is_ready(&self) -> bool {
        self.record.state == UniqueState::Ready
    }

    /// Spells a shard key as a claim stores it.
    pub fn owner(&self, key: &[Value]) -> Result<String> {
        let types = self.placed.key_types().ok_or_else(|| Code::Internal.error("the key's types are not known"))?;
        let parts = key
            .iter()
            .zip(types.iter())
            .map(|(value, known)| Ok(key_of(value, known.kind)?.map_or(Param::Null, |key| key.to_param())));
        Ok(format!("[{}]", parts.map(|part: Result<Param>| Ok(part?.to_json())).collect::<Result<Vec<_>>>()?.join(",")))
    }

    /// Gives the claims of some rows with these columns. A row with a NULL among its values has none.
    pub fn claims_of<'r>(&self, columns: &[String], rows: impl Iterator<Item = &'r [Value]>) -> Result<Vec<Claim>> {
        let position = |name: &String| columns.iter().position(|column| column == name);
        let [Some(own), Some(key)] = [&self.record.columns[..], self.placed.key()]
            .map(|names| names.iter().map(position).collect::<Option<Vec<_>>>())
        else {
            return Ok(Vec::new());
        };
        let pick = |row: &[Value], positions: &[usize]| {
            Vec::from_iter(positions.iter().map(|position| row[*position].clone()))
        };
        let filled = rows.filter(|row| own.iter().all(|position| !matches!(row[*position], Value::Null)));
        filled.map(|row| Ok(Claim { values: pick(row, &own), owner: self.owner(&pick(row, &key))? })).collect()
    }

    /// The shards that an owner's rows may be on. That is all of them if its key leads to none.
    pub async fn shards_of(&self, owner: &str) -> Result<Vec<ShardId>> {
        let read = || {
            let (parts, types) = (Param::of_json(owner).elements()?, self.placed.key_types()?);
            let key = parts
                .iter()
                .zip(types.iter())
                .map(|(part, known)| known.kind.key(part).ok()?)
                .collect::<Option<Vec<Key>>>();
            key.filter(|_| parts.len() == types.len() && self.placed.keeps_equal_keys_together())
        };
        let shard = match (read(), self.placed.rule()) {
            (Some(key), Some(rule)) => rule.find(vec![key]).await?.pop().flatten(),
            _ => None,
        };
        Ok(shard.map_or_else(|| self.placed.layout.shards().into(), |shard| vec![shard]))
    }

    /// The indexed table on one of its shards, in the order of the index's columns.
    pub async fn rows_on(&self, shards: &Shards, id: &ShardId) -> Result<Part> {
        let shard = shards.get(self.placed.layout.database(id))?.clone();
        shard.admit().await?;
        let (name, table) =
            shard.catalog.table_in_any_case(&name_in(&self.placed.layout, id, &self.placed.name)).await?;
        Ok(Part { shard, name, table, order: self.record.columns.clone() })
    }

    /// The indexed table's name as a statement must spell it.
    pub async fn written_name(&self, shards: &Shards) -> Result<TableName> {
        let id = &self.placed.layout.shards()[0];
        match self.placed.layout.site(id) {
            Some(_) => Ok(TableName::unquoted(&self.placed.name)),
            None => self.rows_on(shards, id).await.map(|part| part.name),
        }
    }

    /// Gives the values and the owners of the next claims in the order of their values.
    pub fn page(&self, after: Option<&[Param]>, size: usize) -> Result<Query> {
        let (mut draft, columns) = (Draft::of(&self.claims), self.claims.columns(&self.claims.order)?);
        let (names, condition) =
            (draft.names(&columns), after.map_or(Ok("1 = 1".into()), |after| draft.compare(&columns, ">", after))?);
        let sql =
            format!("SELECT {names}, owner FROM {} WHERE {condition} ORDER BY {names} LIMIT {size}", draft.from());
        Ok(draft.finish(sql))
    }

    fn owner_column(&self) -> Result<&Column> {
        Ok(self.claims.columns(&["owner".into()])?[0])
    }

    /// Counts one row for each claim only if all were new.
    pub fn insert(&self, claims: &[Claim]) -> Result<Query> {
        let (mut draft, columns, owner) =
            (Draft::of(&self.claims), self.claims.columns(&self.claims.order)?, self.owner_column()?);
        let mut rows = Vec::new();
        for claim in claims {
            let mut cells =
                Vec::from_iter(columns.iter().zip(&claim.values).map(|(column, value)| draft.value(column, value)));
            cells.push(draft.value(owner, &Value::Text(claim.owner.clone())));
            rows.push(cells.join(", "));
        }
        let (name, list, ending) =
            (&self.record.claims, self.claims.order.join(", "), draft.engine().dialect().tables.unless_claimed);
        Ok(Query {
            writes: true,
            ..draft.finish(format!("INSERT INTO {name} ({list}, owner) VALUES ({}) {ending}", rows.join("), (")))
        })
    }

    /// Gives a claim's owner, and how often that has changed.
    pub fn read(&self, values: &[Value], locks: bool) -> Result<Query> {
        let mut draft = Draft::of(&self.claims);
        let (condition, from) = (equal(&mut draft, &self.claims.columns(&self.claims.order)?, values), draft.from());
        let lock = if locks { draft.engine().dialect().syntax.lock_rows } else { "" };
        Ok(draft.finish(format!("SELECT owner, handovers FROM {from} WHERE {condition}{lock}")))
    }

    /// Gives a claim to an owner, or deletes it. Even for the same owner the row is written, so that a transaction with an
    /// older snapshot fails on it.
    pub fn hand_over(&self, values: &[Value], owner: Option<&str>, is_new: bool) -> Result<Query> {
        let (mut draft, column) = (Draft::of(&self.claims), self.owner_column()?);
        let start = match owner {
            Some(owner) => {
                let (owner, step) = (draft.value(column, &Value::Text(owner.into())), u8::from(is_new));
                format!(
                    "UPDATE {} SET owner = {owner}, claims = claims + 1, handovers = handovers + {step}",
                    draft.from()
                )
            }
            None => format!(
                "DELETE {} FROM {}",
                if draft.engine().dialect().syntax.names_alias_in_delete { "t" } else { "" },
                draft.from()
            ),
        };
        let condition = equal(&mut draft, &self.claims.columns(&self.claims.order)?, values);
        Ok(Query { writes: true, ..draft.finish(format!("{start} WHERE {condition}")) })
    }

    /// Gives the shard keys of up to two rows of a part that have these values. Within a MySQL transaction, only a read that
    /// locks sees the latest rows.
    pub fn holders(&self, part: &Part, values: &[Value], is_in_transaction: bool) -> Result<Query> {
        let (mut draft, dialect) = (Draft::of(part), part.shard.engine.dialect());
        let (condition, key) =
            (equal(&mut draft, &part.columns(&part.order)?, values), draft.names(&part.columns(self.placed.key())?));
        let lock =
            if is_in_transaction && dialect.semantics.locks_what_writes_read { dialect.syntax.lock_rows } else { "" };
        let sql = format!("SELECT {key} FROM {} WHERE {condition} LIMIT 2{lock}", draft.from());
        Ok(draft.finish(sql))
    }

    /// Gives the positions of those claims whose values a part has. Of the table of claims, only a row with the same owner
    /// counts.
    pub fn found_in(&self, part: &Part, claims: &[Claim]) -> Result<Query> {
        let (mut draft, columns, mut terms) = (Draft::of(part), part.columns(&part.order)?, Vec::new());
        for (position, claim) in claims.iter().enumerate() {
            let mut condition = equal(&mut draft, &columns, &claim.values);
            if std::ptr::eq(part, &self.claims) {
                condition += &format!(
                    " AND {}",
                    equal(&mut draft, &[self.owner_column()?], &[Value::Text(claim.owner.clone())])
                );
            }
            terms.push(format!("SELECT {position} WHERE EXISTS (SELECT 1 FROM {} WHERE {condition})", draft.from()));
        }
        Ok(draft.finish(terms.join(" UNION ALL ")))
    }

    /// Spells values as `(email)=(a@example.com)`.
    pub fn spell(&self, values: &[Value]) -> String {
        let plain = |value: &Value| match value.to_param() {
            Param::Text(text) => shorten(&text, 200),
            other => other.to_json(),
        };
        format!("({})=({})", self.record.columns.join(", "), Vec::from_iter(values.iter().map(plain)).join(", "))
    }

    pub fn violation(&self, values: &[Value]) -> Error {
        let message = format!(
            "duplicate key value violates the unique constraint of `{}` over all shards: Key {} already exists.",
            self.placed.name,
            self.spell(values)
        );
        Code::ConstraintViolation.error(message).with_sqlstate(b"23505")
    }
}

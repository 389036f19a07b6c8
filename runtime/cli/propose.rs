//! `propose`: reads an existing database, and prints a config that shards it by tenant. It writes nothing to the database.

use super::check_schemas::unique_line;
use super::output::say;
use crate::config::{Config, ShardUrl};
use crate::error::printable;
use crate::ids::{LogId, list};
use crate::rebalance::{LinkFinder, Reference, joins_keys};
use crate::routing::{key_types_in, record_name};
use crate::shards::{Change, Objects, Query, Shard, Shards, Table, TableKind, text};
use crate::sql::TableName;
use anyhow::{Context, bail};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("tenant").required(true).multiple(true))]
pub struct Arguments {
    /// The database's URL, as in the config
    url: String,
    /// The table with one row for each tenant
    #[arg(long, group = "tenant")]
    table: Option<String>,
    /// The column that says whose a row is
    #[arg(long, group = "tenant")]
    column: Option<String>,
}

struct Found {
    table: Arc<Table>,
    references: Vec<Reference>,
    unique: Vec<Vec<String>>,
    /// The tables that its triggers use.
    used: BTreeSet<String>,
    /// Its shard key, if it is to be sharded.
    key: Option<String>,
}

impl Found {
    /// The tables that must be wherever its rows are.
    fn needs(&self) -> impl Iterator<Item = String> {
        self.references.iter().map(|reference| record_name(&reference.table)).chain(self.used.iter().cloned())
    }
}

type Tables = BTreeMap<String, Found>;

async fn describe(shard: &Shard, name: TableName, objects: &Objects) -> anyhow::Result<Option<(String, Found)>> {
    let Some(table) = shard.catalog.table(&name).await?.filter(|table| !matches!(table.kind, TableKind::View(_)))
    else {
        return Ok(None);
    };
    let (references, unique) = (LinkFinder(shard).references(&name).await?, shard.catalog.plain_unique(&name).await?);
    let triggers = objects.triggers_of(&table.name.to_lowercase(), &Change::ALL);
    let used = triggers
        .flat_map(|trigger| objects.reached_from(trigger, true))
        .flat_map(|routine| routine.tables.iter().cloned())
        .collect();
    Ok(Some((record_name(&name), Found { table, references, unique, used, key: None })))
}

async fn read(shard: &Shard) -> anyhow::Result<Tables> {
    let (objects, mut tables) = (shard.catalog.objects().await?, Tables::new());
    for row in
        shard.connections.look_up(&Query::own(shard.engine, shard.engine.dialect().catalog.all_tables, &[])).await?
    {
        let name = TableName(
            [0, 1].iter().map(|at| (text(&row, *at).to_owned(), true)).filter(|(part, _)| !part.is_empty()).collect(),
        );
        if !text(&row, 1).starts_with("shardwright_") {
            tables.extend(describe(shard, name, &objects).await?);
        }
    }
    Ok(tables)
}

fn commonest<T: Ord>(items: impl Iterator<Item = T>) -> Option<T> {
    let mut counts = BTreeMap::new();
    items.for_each(|item| *counts.entry(item).or_insert(0) += 1);
    counts.into_iter().rev().max_by_key(|(_, count)| *count).map(|(item, _)| item)
}

/// Gives each table that says whose its rows are its shard key, and gives the usual name of that column.
fn choose_keys(tables: &mut Tables, Arguments { table, column, .. }: &Arguments) -> anyhow::Result<String> {
    // Each foreign key of one column is given by its own table, that column, and the table and column that it leads to.
    let mut links = Vec::new();
    for (name, found) in tables.iter() {
        for Reference { table, columns, .. } in found.references.iter().filter(|reference| reference.columns.len() == 1)
        {
            links.push((name.clone(), columns[0].0.to_lowercase(), (record_name(table), columns[0].1.to_lowercase())));
        }
    }
    let column = column.as_ref().map(|column| column.to_lowercase());
    let is_tenant = |own: &String, parent: &String| {
        column.as_ref().is_none_or(|column| column == own)
            && table.as_ref().is_none_or(|table| table.eq_ignore_ascii_case(parent))
    };
    let mut root = commonest(
        links.iter().filter(|(_, own, (parent, _))| is_tenant(own, parent)).map(|(.., target)| target.clone()),
    );
    if let Some(name) = table.as_ref().map(|table| record_name(&TableName::unquoted(table))).filter(|_| root.is_none())
    {
        let found = tables
            .get(&name)
            .with_context(|| format!("there is no table `{name}`; the tables are: {}", list(tables.keys())))?;
        let Some([id]) = found.table.row_key() else {
            bail!("`{name}` has no primary key of one column; name the tenant's column with --column")
        };
        root = Some((name, id.clone()));
    }
    links.retain(|(.., target)| Some(target) == root.as_ref());
    let usual = column.or_else(|| commonest(links.iter().map(|(_, own, _)| own.clone())));
    let usual = usual.context("no foreign key leads to that table; name the tenant's column too, with --column")?;
    for (name, found) in tables.iter_mut() {
        let is_required = |own: &String| found.table.column(own).is_some_and(|column| !column.nullable);
        let linked =
            links.iter().find(|(child, own, _)| child == name && is_required(own)).map(|(_, own, _)| own.clone());
        let own = root.as_ref().filter(|(root, _)| root == name).map(|(_, id)| id.clone());
        found.key = own.or(found.table.column(&usual).map(|_| usual.clone())).or(linked);
    }
    anyhow::ensure!(tables.values().any(|found| found.key.is_some()), "no table has a column `{usual}`");
    Ok(usual)
}

/// Gives the tables without a key that the sharded ones need, and those that these need in turn.
fn choose_copies(tables: &Tables) -> BTreeSet<String> {
    let (mut copies, mut rest) = (BTreeSet::new(), Vec::from_iter(tables.values().filter(|found| found.key.is_some())));
    while let Some(found) = rest.pop() {
        for name in found.needs() {
            rest.extend(tables.get(&name).filter(|needed| needed.key.is_none() && copies.insert(name.clone())));
        }
    }
    copies
}

/// Says what is in the way of each table's placement.
fn remarks(name: &str, found: &Found, tables: &Tables, usual: &str) -> Vec<String> {
    let mut remarks = Vec::new();
    for Reference { table, columns, .. } in &found.references {
        let (parent, own) = (record_name(table), list(columns.iter().map(|(own, _)| own)));
        match (&found.key, tables.get(&parent).and_then(|parent| parent.key.as_ref())) {
            (None, Some(_)) => remarks.push(format!(
                "The foreign key ({own}) to `{parent}` cannot hold, since `{name}` is not sharded. Give it a `{usual}`, or drop that key."
            )),
            (Some(key), Some(theirs)) if !joins_keys(columns, std::slice::from_ref(key), std::slice::from_ref(theirs)) => remarks.push(format!(
                "The foreign key ({own}) to `{parent}` lacks `{key}`, so it holds only while both rows are one tenant's. A dry run checks that."
            )),
            _ => {}
        }
    }
    if let TableKind::NotTransactional(what) = &found.table.kind {
        remarks.push(format!("It is {what}, which takes no writes and cannot move."));
    }
    let Some(key) = &found.key else { return remarks };
    remarks.extend(
        key_types_in(&found.table, std::slice::from_ref(key))
            .err()
            .map(|error| format!("This cannot be sharded as it is: {error}.")),
    );
    if found.table.column(key).is_some_and(|column| column.nullable && column.counter.is_none()) {
        remarks.push(format!("`{key}` may be NULL, and no shard takes such a row."));
    }
    for other in found.used.iter().filter(|other| tables.get(*other).is_some_and(|other| other.key.is_none())) {
        remarks.push(format!(
            "A trigger uses `{other}`, which has no `{usual}`. It may read that table's copy, and cannot write it."
        ));
    }
    let is_plain =
        |index: &Vec<String>| found.unique.iter().any(|plain| plain.iter().all(|column| index.contains(column)));
    if found
        .table
        .unique
        .iter()
        .any(|index| !is_plain(index) && found.table.may_repeat(index, std::slice::from_ref(key), &[]))
    {
        remarks.push(
            "A unique index on an expression, a prefix or some of the rows will hold within each shard only.".into(),
        );
    }
    remarks
}

fn print(tables: &Tables, usual: &str, url: &str) {
    let (copies, quoted) = (choose_copies(tables), |text: &str| toml::Value::from(text).to_string());
    say!(
        "# This serves the database as it is. To split it, add further shards here and in the placement, and rebalance."
    );
    say!("[[shards]]\nid = \"main\"\nurl = {}\n", quoted(url));
    say!("[placements.tenants]\nkey = {}\nstrategy = \"hash\"\nshards = [\"main\"]", quoted(usual));
    for (name, found) in tables {
        let is_bare = name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
        let header = format!("[tables.{}]", if is_bare { name.clone() } else { quoted(name) });
        say!("");
        remarks(name, found, tables, usual).iter().for_each(|remark| say!("# {}", printable(remark)));
        match &found.key {
            Some(key) => {
                say!("{header}\nplacement = \"tenants\"");
                if key != usual {
                    say!("key = {}", quoted(key));
                }
                let unique = Vec::from_iter(
                    found.unique.iter().filter(|index| found.table.may_repeat(index, std::slice::from_ref(key), &[])),
                );
                if !unique.is_empty() {
                    say!("{}", unique_line(BTreeSet::from_iter(unique)));
                }
            }
            None if copies.contains(name) => say!("{header}\nreplicated = true"),
            None => say!(
                "# `{}` has no `{usual}`, and no sharded table needs it. It stays on the first shard.",
                printable(name)
            ),
        }
    }
}

/// Puts a variable in the place of a password, so that the config can be kept with the code.
fn without_password(url: &str) -> String {
    let Some((start, rest)) = url.split_once("//") else { return url.into() };
    let (authority, path) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
    let (path, options) = path.split_once('?').map_or((path, None), |(path, options)| (path, Some(options)));
    let hide = |option| if str::starts_with(option, "password=") { "password=${DATABASE_PASSWORD}" } else { option };
    let options = options
        .map(|options| format!("?{}", Vec::from_iter(options.split('&').map(hide)).join("&")))
        .unwrap_or_default();
    match authority.rsplit_once('@').and_then(|(user, hosts)| Some((user.split_once(':')?.0, hosts))) {
        Some((user, hosts)) => format!("{start}//{user}:${{DATABASE_PASSWORD}}@{hosts}{path}{options}"),
        None => format!("{start}//{authority}{path}{options}"),
    }
}

pub async fn run(arguments: &Arguments) -> anyhow::Result<()> {
    let url = match ShardUrl::try_from(arguments.url.clone()).map_err(anyhow::Error::msg)? {
        ShardUrl::Sqlite(path) => {
            format!(
                "sqlite://{}",
                path.canonicalize().with_context(|| format!("cannot open {}", path.display()))?.display()
            )
        }
        _ => arguments.url.clone(),
    };
    let folder = tempfile::tempdir()?;
    let path = folder.path().join("shardwright.toml");
    std::fs::write(&path, format!("[[shards]]\nid = \"main\"\nurl = {}", toml::Value::from(url.as_str())))?;
    let shards = Shards::new(&Config::load(&path)?, &LogId::random(), None)?;
    let mut tables = read(shards.get("main")?).await?;
    let usual = choose_keys(&mut tables, arguments)?;
    print(&tables, &usual, &without_password(&url));
    Ok(())
}

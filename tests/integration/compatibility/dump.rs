//! Saves a PostgreSQL database as SQL, with its prepared transactions, so that any later version can load it.

use crate::harness::database::{direct, program};
use crate::harness::output_of;
use std::collections::BTreeSet;
use std::path::Path;
use std::process::Command;

fn run(name: &str, arguments: &[&str]) -> String {
    let (succeeded, output) = output_of(Command::new(program(name)).args(arguments));
    assert!(succeeded, "{name}: {output}");
    output
}

/// Gives each row as its table's name and a literal of the table's row type.
async fn rows(url: &str) -> BTreeSet<Vec<String>> {
    let tables = "SELECT relid::regclass::text FROM pg_stat_user_tables";
    let mut rows = BTreeSet::new();
    for table in direct(url, tables).await.unwrap().concat() {
        rows.extend(direct(url, &format!("SELECT '{table}', quote_literal(t::text) FROM {table} t")).await.unwrap());
    }
    rows
}

/// `pg_dump` leaves prepared transactions out, so this commits each one to see what it changes.
pub async fn save(url: &str, file: &Path) {
    let mut script = run("pg_dump", &["--no-owner", url]) + "RESET ALL;\n";
    let prepared = "SELECT quote_literal(gid) FROM pg_prepared_xacts WHERE database = current_database()";
    for gid in direct(url, prepared).await.unwrap().concat() {
        let before = rows(url).await;
        direct(url, &format!("COMMIT PREPARED {gid}")).await.unwrap();
        let after = rows(url).await;
        script += "BEGIN;\n";
        script.extend(
            before.difference(&after).map(|row| format!("DELETE FROM {} t WHERE t::text = {};\n", row[0], row[1])),
        );
        script.extend(
            after.difference(&before).map(|row| format!("INSERT INTO {0} SELECT ({1}::{0}).*;\n", row[0], row[1])),
        );
        script += &format!("PREPARE TRANSACTION {gid};\n");
    }
    // An older psql does not know these commands.
    let is_portable = |line: &&str| !line.starts_with("\\restrict") && !line.starts_with("\\unrestrict");
    std::fs::write(file, String::from_iter(script.split_inclusive('\n').filter(is_portable))).unwrap();
}

pub fn load(url: &str, file: &Path) {
    run("psql", &["-qX", "--set=ON_ERROR_STOP=1", "--file", file.to_str().unwrap(), url]);
}

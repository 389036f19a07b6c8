//! A function may write whatever it is called, and its branch must then commit.

use crate::harness::open::add;
use crate::harness::{Engine, bank, on_shards};
use serde_json::json;

on_shards!([postgres, mariadb]: a_write_that_the_text_does_not_show_commits);

const ON_POSTGRES: &str = "CREATE FUNCTION log(who bigint, sum int, why text) RETURNS int LANGUAGE sql \
        AS 'INSERT INTO ledger VALUES (who, why, sum) RETURNING 1'; \
    CREATE FUNCTION bonus(a accounts) RETURNS int LANGUAGE sql AS $$ SELECT log(a.id, 50, 'bonus') $$";
const ON_MARIADB: &str = "CREATE FUNCTION scale(amount int) RETURNS int MODIFIES SQL DATA \
    BEGIN INSERT INTO ledger VALUES (0, 'paid', amount); RETURN 1; END";

async fn a_write_that_the_text_does_not_show_commits(engines: &[Engine]) {
    let cluster = bank::open(&engines[..2], "").await;
    let (functions, calls) = match engines[0] {
        Engine::Postgres => (ON_POSTGRES, &["log(id, 50, 'paid')", "a.bonus"][..]),
        _ => (ON_MARIADB, &["scale(50)"][..]),
    };
    cluster.direct(0, functions).await;
    let mut expected = 0;
    let mut assert_written = async |how: &str| {
        expected += 1;
        assert_eq!(cluster.direct(0, "SELECT count(*) FROM ledger").await, [expected.to_string()], "{how}");
    };
    for call in calls {
        let select = format!("SELECT {call} FROM accounts a WHERE id = 0");
        for (options, writes_elsewhere) in [
            (json!({"shards": ["a"]}), false),
            (json!({"shards": ["a"]}), true),
            (json!({"isolation": "repeatable_read"}), true),
            (json!({"isolation": "serializable"}), false),
        ] {
            let open = cluster.api.begin(options.clone()).await;
            open.sql(&select).await.ok();
            if writes_elsewhere {
                open.sql(&add(1, 1)).await.ok();
            }
            open.end("commit").await.ok();
            assert_written(&format!("{call} with {options}")).await;
        }
        for statements in [json!([{"sql": select}]), json!([{"sql": select}, {"sql": add(1, 1)}])] {
            let saga =
                cluster.api.saga(json!([{"operation": "sql", "input": {"commit": statements, "rollback": []}}])).await;
            assert_eq!(saga.ok()["state"], "completed");
            assert_written(&format!("{call} in a step")).await;
        }
        // A branch that is opened only to read cannot write at all.
        cluster.api.sql(&select, json!([])).await.refused(400, "read_only", "");
    }
    let open = cluster.api.begin(json!({"shards": ["a", "b"]})).await;
    open.sql("SELECT abs(balance), count(*) FROM accounts WHERE id = 0 GROUP BY 1").await.ok();
    open.sql(&add(1, 1)).await.ok();
    assert_eq!(open.end("commit").await.ok()["votes"]["a"], "read_only");
}

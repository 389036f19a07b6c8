//! The link to a shard fails at the worst moment, while both ends stay up.

use crate::harness::bank::{self, transfer};
use crate::harness::{Cut, Engine, Link, eventually, on_shards};
use serde_json::json;

on_shards!([postgres, mariadb]:
    a_lost_local_commit_is_in_doubt_until_the_shard_tells,
    a_key_in_doubt_holds_against_a_resend_that_would_not_meet_its_marker,
    a_resend_that_cannot_reach_the_shard_claims_no_rollback,
    a_connection_that_could_not_be_ended_at_once_is_ended_later,
    a_branch_whose_old_connection_lives_on_is_still_committed,
    a_prepare_that_arrives_after_the_rollback_never_appears,
);

async fn a_lost_local_commit_is_in_doubt_until_the_shard_tells(engines: &[Engine]) {
    let mut cluster = bank::open(engines, "").await;
    let link = Link::insert(&mut cluster, 0).await;
    // Clean-up commits too, and must not spring the trap.
    for (name, cut, key, outcome) in [
        ("answer", Cut::LoseAnswer, None, "committed"),
        ("request", Cut::LoseRequest, None, "rolled_back"),
        ("keyed-answer", Cut::LoseAnswer, Some("one"), "committed"),
        ("keyed-request", Cut::LoseRequest, Some("two"), "rolled_back"),
    ] {
        cluster.settle().await;
        link.cut_at("COMMIT", cut);
        let request = transfer(name, 0, 3, 1);
        let doubt = cluster.api.try_transact(&request, key).await.unwrap().refused(503, "in_doubt", "not known");
        assert_eq!((&doubt["state"], &doubt["error"]["retryable"]), (&json!("in_doubt"), &json!(key.is_some())));
        if key.is_some() {
            let resent = cluster.api.try_transact(&request, key).await.unwrap().ok();
            assert_eq!(resent["id"] == doubt["id"], outcome == "committed");
        }
        eventually("the doubt is settled", async || cluster.api.state_of(&doubt["id"]).await != "in_doubt").await;
        assert_eq!(cluster.api.state_of(&doubt["id"]).await, outcome, "{name}");
    }
    assert_eq!(bank::audit(&cluster).await, ["answer", "keyed-answer", "keyed-request"]);
}

async fn a_key_in_doubt_holds_against_a_resend_that_would_not_meet_its_marker(engines: &[Engine]) {
    let mut cluster = bank::open(engines, "").await;
    let link = Link::insert(&mut cluster, 0).await;
    cluster.stop_clean_ups();
    cluster.start().await;
    for (name, is_settled_first) in [("at-once", false), ("later", true)] {
        let mut request = transfer(name, 0, 3, 1);
        request["operations"].as_array_mut().unwrap().push(json!({"sql": "SELECT 1 FROM accounts WHERE id = 1"}));
        cluster.api.query("SELECT 1 FROM accounts").await.ok();
        link.cut_at("COMMIT", Cut::LoseAnswer);
        let doubt = cluster.api.try_transact(&request, Some(name)).await.unwrap().refused(503, "in_doubt", "");
        if is_settled_first {
            eventually("it is settled", async || cluster.api.state_of(&doubt["id"]).await == "committed").await;
        }
        // The shard that only reads now votes, so there would be two phases.
        request["isolation"] = json!("serializable");
        assert_eq!(cluster.api.try_transact(&request, Some(name)).await.unwrap().ok()["id"], doubt["id"]);
        let elsewhere = cluster.api.try_transact(&transfer(name, 1, 4, 1), Some(name)).await.unwrap();
        elsewhere.refused(422, "idempotency_key_reused", "");
    }
    cluster.whole_config = None;
    cluster.start().await;
    assert_eq!(bank::audit(&cluster).await, ["at-once", "later"]);
}

async fn a_branch_whose_old_connection_lives_on_is_still_committed(engines: &[Engine]) {
    let mut cluster = bank::open(engines, "").await;
    let link = Link::insert(&mut cluster, 0).await;
    link.cut_at(if engines[0] == Engine::Postgres { "COMMIT PREPARED" } else { "XA COMMIT" }, Cut::Hold);
    assert_eq!(cluster.api.transact(&transfer("held", 0, 1, 10)).await.ok()["pending_shards"], json!(["a"]));
    let read = cluster.api.query("SELECT balance FROM accounts WHERE id = 0").await;
    assert!(read.status == 503 || read.body["rows"] == json!([[990]]), "{read:?}");
    assert_eq!(bank::audit(&cluster).await, ["held"]);
}

async fn a_prepare_that_arrives_after_the_rollback_never_appears(engines: &[Engine]) {
    let mut cluster = bank::open(engines, "transactions.max_attempts = 1").await;
    let link = Link::insert(&mut cluster, 0).await;
    for cut in [Cut::Hold, Cut::LoseAnswer] {
        link.cut_at("PREPARE ", cut);
        let refusal = cluster.api.transact(&transfer("late", 0, 1, 10)).await.refused(503, "shard_unavailable", "");
        assert!(link.has_cut() && refusal["state"] == "rolled_back");
        link.deliver();
        cluster.start().await;
        cluster.settle().await;
    }
    cluster.api.transact(&transfer("next", 0, 1, 10)).await.ok();
    assert_eq!(bank::audit(&cluster).await, ["next"]);
}

async fn a_resend_that_cannot_reach_the_shard_claims_no_rollback(engines: &[Engine]) {
    let mut cluster = bank::open(engines, "").await;
    let request = transfer("once", 0, 3, 1);
    cluster.start_at("after-local-commit=crash").await;
    assert!(cluster.api.try_transact(&request, Some("key")).await.is_none());
    cluster.server(0).kill();
    cluster.start().await;
    let refusal = cluster.api.try_transact(&request, Some("key")).await.unwrap().refused(503, "shard_unavailable", "");
    assert_eq!(refusal["state"], json!(null));
    cluster.server(0).start().await;
    cluster.api.try_transact(&request, Some("key")).await.unwrap().ok();
    assert_eq!(bank::audit(&cluster).await, ["once"]);
}

async fn a_connection_that_could_not_be_ended_at_once_is_ended_later(engines: &[Engine]) {
    let mut cluster = bank::open(engines, "").await;
    let link = Link::insert(&mut cluster, 0).await;
    cluster.api.transact(&transfer("before", 0, 1, 1)).await.ok();
    link.refuse_new(true);
    link.cut_at("PREPARE ", Cut::Hold);
    cluster.api.transact(&transfer("cut", 0, 1, 1)).await.refused(503, "shard_unavailable", "");
    assert!(link.has_cut());
    link.refuse_new(false);
    cluster.api.transact(&transfer("later", 0, 1, 1)).await.ok();
    assert_eq!(bank::audit(&cluster).await, ["before", "later"]);
}

on_shards!([postgres, mariadb]: a_restart_frees_the_locks_of_a_connection_that_has_outlived_its_server);

async fn a_restart_frees_the_locks_of_a_connection_that_has_outlived_its_server(engines: &[Engine]) {
    let mut cluster = bank::open(engines, "").await;
    let link = Link::insert(&mut cluster, 1).await;
    link.cut_at("PREPARE ", Cut::Stall);
    cluster.api.launch(bank::transfer("lost", 0, 1, 5), None);
    eventually("the vote is stalled", async || link.has_cut()).await;
    cluster.start().await;
    cluster.api.transact(&bank::transfer("next", 0, 1, 5)).await.ok();
    assert_eq!(bank::audit(&cluster).await, ["next"]);
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn an_import_that_begins_on_only_one_of_its_shards_is_recorded_as_rolled_back() {
    let mut cluster = bank::open(&[Engine::Postgres; 3], "").await;
    let link = Link::insert(&mut cluster, 1).await;
    cluster.stop_clean_ups();
    cluster.restart().await;
    cluster.api.post("/v1/tables/accounts/import", "id,balance\n300,0\n301,0\n").await.ok();
    link.keep_cutting("BEGIN", Cut::LoseRequest);
    let reply = cluster.api.post("/v1/tables/accounts/import", "id,balance\n303,0\n304,0\n").await;
    let refusal = reply.refused(503, "shard_unavailable", "");
    assert_eq!(refusal["state"], "rolled_back");
    assert_eq!(cluster.api.state_of(&refusal["id"]).await, "rolled_back");
}

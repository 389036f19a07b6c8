//! `POST /operations/dtc`.

use crate::harness::{Api, Cluster, Engine, on_shards};
use futures_util::future::join_all;
use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IndexedRandom};
use reqwest::header::HeaderMap;
use serde_json::{Value, json};
use std::collections::BTreeMap;

on_shards!([sqlite, postgres, mariadb]:
    random_transactions_match_one_store,
    concurrent_writers_lose_nothing_and_readers_see_no_half,
    documents_and_their_keys_come_back_exactly,
);
on_shards!([sqlite, mixed]: a_changed_container_keeps_its_documents_until_it_is_removed, a_token_applies_once_through_a_kill);

const CONTAINERS: &str = "containers.'shop/orders' = { strategy = 'modulo' }\ncontainers.'shop/Stock' = {}";

struct Answer {
    status: u16,
    headers: HeaderMap,
    text: String,
}

impl Answer {
    fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("", |value| value.to_str().unwrap())
    }

    #[track_caller]
    fn responses(&self, status: u16) -> Vec<Value> {
        assert_eq!(self.status, status, "{} {:?}", self.text, self.headers);
        serde_json::from_value(serde_json::from_str::<Value>(&self.text).unwrap()["operationResponses"].take()).unwrap()
    }

    #[track_caller]
    fn refused(&self, status: u16, substatus: &str, cause: &str) {
        assert_eq!(
            (self.status, self.header("x-ms-substatus"), &*self.text),
            (status, substatus, ""),
            "{:?}",
            self.headers
        );
        assert!(self.header("x-shardwright-error").contains(cause), "no `{cause}` in {:?}", self.headers);
    }
}

async fn send(api: &Api, body: impl ToString, headers: &[(&str, &str)]) -> Option<Answer> {
    let request = headers
        .iter()
        .fold(api.posting("/operations/dtc", body), |request, (name, value)| request.header(*name, *value));
    let response = request.send().await.ok()?;
    let (status, headers) = (response.status().as_u16(), response.headers().clone());
    let answer = Answer { status, headers, text: response.text().await.unwrap() };
    assert_eq!((answer.header("x-ms-request-charge"), answer.header("x-ms-activity-id").len()), ("0", 36));
    Some(answer)
}

fn envelope(kind: &str, operations: &[Value]) -> Value {
    json!({"operationType": kind, "operations": operations})
}

async fn write(api: &Api, operations: &[Value]) -> Answer {
    let token = rand::random::<u64>().to_string();
    send(api, envelope("Write", operations), &[("x-ms-idempotency-token", &token)]).await.unwrap()
}

async fn read(api: &Api, operations: &[Value]) -> Vec<Value> {
    send(api, envelope("Read", operations), &[]).await.unwrap().responses(200)
}

/// Partition key N is on shard N modulo 3. `more` has further fields.
fn operation(verb: &str, key: i64, more: Value) -> Value {
    let mut operation =
        json!({"operationType": verb, "databaseRid": "shop", "containerRid": "orders", "partitionKey": key, "id": "d"});
    operation.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
    operation
}

fn incr(key: i64, step: i64) -> Value {
    operation("Patch", key, json!({"resourceBody": {"operations": [{"op": "incr", "path": "/n", "value": step}]}}))
}

fn create(key: i64) -> Value {
    operation("Create", key, json!({"resourceBody": {"n": 0}}))
}

async fn numbers(api: &Api) -> Vec<i64> {
    let found = read(api, &[0, 1, 2].map(|key| operation("Read", key, json!({})))).await;
    found.iter().map(|response| response["resourceBody"]["n"].as_i64().unwrap()).collect()
}

/// A random patch of `body`, and what it should give.
fn random_patch(random: &mut StdRng, body: &Value) -> (Value, Option<Value>) {
    let (mut body, n) = (body.as_object().cloned().unwrap_or_default(), random.random_range(0..9));
    let [field, other] = [(); 2].map(|()| *["p", "q", "r"].choose(random).unwrap());
    let op = *["add", "set", "replace", "remove", "incr", "move"].choose(random).unwrap();
    let mut patch = json!({"op": op, "path": format!("/{field}"), "value": n});
    let fits = match op {
        "add" | "set" => body.insert(field.into(), json!(n)).is_some() | true,
        "replace" => body.insert(field.into(), json!(n)).is_some(),
        "incr" => {
            body.insert(field.into(), json!(body.get(field).map_or(0, |old| old.as_i64().unwrap()) + n)).is_some()
                | true
        }
        "remove" => body.remove(field).is_some(),
        _ => body.remove(other).map(|value| body.insert(field.into(), value)).is_some(),
    };
    if matches!(op, "remove" | "move") {
        patch["value"] = Value::Null;
        patch["from"] = json!((op == "move").then(|| format!("/{other}")));
    }
    (json!({"operations": [patch]}), fits.then(|| body.into()))
}

async fn random_transactions_match_one_store(engines: &[Engine]) {
    let cluster = Cluster::new(engines, CONTAINERS, "").await;
    let (mut random, mut session) = (StdRng::seed_from_u64(6), Value::Null);
    // Each document's body, and its ETag unless this transaction has changed that.
    let (mut model, mut seen) = (BTreeMap::<(&str, i64), (Value, Value)>::new(), BTreeMap::<u16, usize>::new());
    let places: Vec<_> = ["orders", "Stock"].into_iter().flat_map(|name| (0..4).map(move |key| (name, key))).collect();
    for _ in 0..200 {
        let (mut after, mut operations, mut expected) = (model.clone(), Vec::new(), Vec::new());
        for _ in 0..random.random_range(1..4) {
            let place = *places.choose(&mut random).unwrap();
            let verb =
                *["Create", "Replace", "Upsert", "Upsert", "Delete", "Patch", "Patch"].choose(&mut random).unwrap();
            let (old, etag) = after.get(&place).cloned().unwrap_or_default();
            let condition =
                [Value::Null, Value::Null, etag.clone(), etag, json!("\"stale\"")].choose(&mut random).unwrap().clone();
            let fresh = json!({"p": random.random_range(0..9)});
            let (body, new) = match verb {
                "Patch" => random_patch(&mut random, &old),
                "Delete" => (Value::Null, Some(Value::Null)),
                _ => (fresh.clone(), Some(fresh)),
            };
            let status = match (verb, old.is_null()) {
                ("Create", false) => 409,
                ("Replace" | "Delete" | "Patch", true) => 404,
                _ if condition == "\"stale\"" => 412,
                _ if new.is_none() => 400,
                ("Create", _) => 201,
                ("Delete", _) => 204,
                _ => 200,
            };
            let new = new.filter(|_| status < 400);
            new.iter().for_each(|new| drop(after.insert(place, (new.clone(), Value::Null))));
            operations.push(operation(
                verb,
                place.1,
                json!({"containerRid": place.0, "resourceBody": body, "ifMatchEtag": condition}),
            ));
            expected.push((place, status, new.unwrap_or_default()));
        }
        let is_aborted = expected.iter().any(|(_, status, _)| *status >= 400);
        let responses = write(&cluster.api, &operations).await.responses(if is_aborted { 452 } else { 200 });
        assert_eq!(responses.len(), expected.len());
        for (index, (response, (place, status, body))) in responses.iter().zip(expected).enumerate() {
            let (status, substatus) = if is_aborted && status < 400 { (453, 5415) } else { (status, 0) };
            let body = if is_aborted { Value::Null } else { body };
            let fields =
                ["index", "statusCode", "subStatusCode", "requestCharge", "resourceBody"].map(|name| &response[name]);
            assert_eq!(json!(fields), json!([index, status, substatus, 0, body]), "{operations:#?}");
            assert_eq!(response["eTag"].is_null(), body.is_null());
            *seen.entry(status).or_default() += 1;
            if !is_aborted {
                let old = model.insert(place, (body, response["eTag"].clone()));
                assert!(old.is_none_or(|(_, etag)| etag.is_null() || etag != response["eTag"]));
                session = response["sessionToken"].clone();
            }
        }

        let cached = places.choose(&mut random).unwrap();
        let has = |place| model.get(place).filter(|_| place == cached).map(|(_, etag)| etag.clone());
        let reads = places.iter().map(|place| {
            operation(
                "Read",
                place.1,
                json!({"containerRid": place.0, "ifNoneMatchEtag": has(place), "sessionToken": session}),
            )
        });
        for (place, found) in places.iter().zip(read(&cluster.api, &reads.collect::<Vec<_>>()).await) {
            let expected = match model.get(place).cloned().unwrap_or_default() {
                (Value::Null, _) => json!([404, null, null]),
                (_, etag) if has(place).is_some() => json!([304, etag, null]),
                (body, etag) => json!([200, etag, body]),
            };
            assert_eq!(json!([found["statusCode"], found["eTag"], found["resourceBody"]]), expected);
        }
    }
    assert_eq!(Vec::from_iter(seen.into_keys()), [200, 201, 204, 400, 404, 409, 412, 453]);
}

async fn concurrent_writers_lose_nothing_and_readers_see_no_half(engines: &[Engine]) {
    let cluster = Cluster::new(engines, CONTAINERS, "").await;
    let api = &cluster.api;
    let racers = join_all((0..6).map(async |_| write(api, &[0, 1, 2].map(create)).await.status)).await;
    assert_eq!(racers.iter().map(|status| u32::from(*status)).sum::<u32>(), 200 + 5 * 452, "{racers:?}");
    let writer = async |client: i64| {
        for _ in 0..20 {
            write(api, &[incr((client + 1) % 3, -1), incr(client % 3, 2), incr((client + 2) % 3, -1)])
                .await
                .responses(200);
            assert_eq!(numbers(api).await.iter().sum::<i64>(), 0);
        }
    };
    join_all((0..4).map(writer)).await;
    assert_eq!(numbers(api).await, [40, -20, -20]);
}

async fn documents_and_their_keys_come_back_exactly(engines: &[Engine]) {
    let cluster = Cluster::new(engines, CONTAINERS, "").await;
    let at = |verb, key: &Value, id: &str, body: Value| {
        operation(verb, 0, json!({"containerRid": "Stock", "partitionKey": key, "id": id, "resourceBody": body}))
    };
    let keys =
        [json!("a"), json!("A"), json!("a "), json!("7"), json!(7), json!(null), json!(true), json!(["a", "\0"])];
    let places: Vec<_> = keys.iter().flat_map(|key| ["x", "X", "x ", "'; 😀"].map(|id| (key, id))).collect();
    let creations: Vec<_> = places.iter().map(|(key, id)| at("Create", key, id, json!({"is": [key, id]}))).collect();
    write(&cluster.api, &creations).await.responses(200);
    let serialised = |key: &Value| json!(if key.is_array() { key.to_string() } else { format!("[{key}]") });
    let reads: Vec<_> = places.iter().map(|(key, id)| at("Read", &serialised(key), id, Value::Null)).collect();
    for (found, (key, id)) in read(&cluster.api, &reads).await.iter().zip(&places) {
        assert_eq!(found["resourceBody"], json!({"is": [key, id]}));
    }

    let exact = format!(
        r#"{{"z":0.10000000000000000000001,"a":123456789012345678901234567890,"big":"{}"}}"#,
        "é".repeat(900_000)
    );
    let body = envelope("Write", &[create(1)]).to_string().replace(r#"{"n":0}"#, &exact);
    send(&cluster.api, body, &[("x-ms-idempotency-token", "t")]).await.unwrap().responses(200);
    assert!(
        write(&cluster.api, &[incr(1, 1)]).await.text.contains(&format!(r#"{},"n":1}}"#, &exact[..exact.len() - 1]))
    );
    let grow = json!({"resourceBody": [{"op": "set", "path": "/more", "value": "x".repeat(400_000)}]});
    assert_eq!(write(&cluster.api, &[operation("Patch", 1, grow)]).await.responses(452)[0]["statusCode"], 413);

    assert_eq!(
        cluster.api.post("/admin/route", json!({"table": "shop/orders", "key": "[1]"})).await.ok()["shard"],
        "b"
    );
    let tables = cluster.api.get("/admin/tables").await.ok()["tables"].take();
    let table = tables.as_array().unwrap().iter().find(|table| table["container"] == "shop/orders").unwrap();
    let sql = format!("SELECT partition_key, id FROM {}", table["name"].as_str().unwrap());
    assert_eq!(cluster.direct(1, &sql).await, ["[1] d"]);
    cluster.api.query(&sql).await.refused(400, "reserved_name", "");
    assert!(cluster.cli(&["check"]).1.contains("container shop/orders"));
}

async fn a_token_applies_once_through_a_kill(engines: &[Engine]) {
    let mut cluster = Cluster::new(engines, CONTAINERS, "").await;
    write(&cluster.api, &[0, 1, 2].map(create)).await.responses(200);
    for (point, keys) in [("before-decision", 0..3), ("after-decision", 0..3), ("after-local-commit", 2..3)] {
        let body = envelope("Write", &keys.map(|key| incr(key, 1)).collect::<Vec<_>>());
        let token = [("x-ms-idempotency-token", point)];
        cluster.start_at(&format!("{point}=crash")).await;
        assert!(send(&cluster.api, &body, &token).await.is_none());
        cluster.start().await;
        let [first, second] =
            [send(&cluster.api, &body, &token).await.unwrap(), send(&cluster.api, &body, &token).await.unwrap()];
        assert_eq!((first.responses(200), "true"), (second.responses(200), second.header("idempotent-replayed")));
        let other = send(&cluster.api, envelope("Write", &[incr(0, 9)]), &token).await.unwrap();
        other.refused(400, "5410", "used for a different request");
    }
    assert_eq!(numbers(&cluster.api).await, [2, 2, 3]);
}

#[tokio::test]
async fn refusals_have_their_sub_status_and_their_cause_in_headers() {
    let mut cluster = Cluster::new(&[Engine::Sqlite; 3], CONTAINERS, "").await;
    let api = &cluster.api.clone();
    let activity = "0f8fad5b-d9cb-469f-a165-70867728950e";
    let answer = send(api, "{", &[("x-ms-activity-id", activity)]).await.unwrap();
    answer.refused(400, "5405", "not valid JSON");
    assert_eq!(answer.header("x-ms-activity-id"), activity);
    send(api, envelope("Write", &[create(0)]), &[]).await.unwrap().refused(400, "5408", "x-ms-idempotency-token");
    let many: Vec<_> = (0..101).map(create).collect();
    write(api, &many).await.refused(400, "5407", "101 operations");
    write(api, &[operation("Create", 0, json!({"resourceBody": {"a": "x".repeat(2 << 20)}}))])
        .await
        .refused(400, "5407", "larger");
    for (verb, more, cause) in [
        ("Read", json!({}), "operation 1: a Write takes"),
        ("Create", json!({}), "`resourceBody`"),
        ("Create", json!({"resourceBody": [1]}), "an object"),
        ("Create", json!({"resourceBody": {"id": "other"}}), "differs"),
        ("Delete", json!({"containerRid": "é\r\nx: y"}), r"no container `shop/\u{e9}\u{d}\u{a}x: y`"),
        ("Delete", json!({"id": ""}), "`id`"),
        ("Delete", json!({"partitionKey": {}}), "`partitionKey`"),
        ("Delete", json!({"partitionKey": "text"}), "modulo"),
        ("Delete", json!({"ifNoneMatchEtag": "x"}), "for reads"),
        ("Delete", json!({"sessionToken": "1:other#5"}), "this installation"),
        ("Patch", json!({"resourceBody": {"operations": [], "condition": "x"}}), "`condition`"),
    ] {
        write(api, &[create(0), operation(verb, 1, more)]).await.refused(400, "5410", cause);
    }
    for (body, cause) in
        [(r#"{"o":{"a":"\ud800"}}"#, "Unicode"), (r#"{"id":"other","id":"d"}"#, "duplicate field `id`")]
    {
        let body = envelope("Write", &[create(0)]).to_string().replace(r#"{"n":0}"#, body);
        send(api, body, &[("x-ms-idempotency-token", "t")]).await.unwrap().refused(400, "5410", cause);
    }
    write(api, &many[..100]).await.responses(200);

    cluster.config = format!("{CONTAINERS}\ntransactions.timeout = '2s'\nlimits.requests_in_flight = 1");
    cluster.start().await;
    cluster.api.begin(json!({"shards": ["a"], "timeout_ms": 60_000})).await;
    let mut blocked = join_all((0..2).map(async |_| write(&cluster.api, &[incr(0, 1)]).await)).await;
    blocked.sort_by_key(|answer| answer.status);
    blocked[0].refused(408, "0", "timeout");
    blocked[1].refused(429, "3200", "in flight");
    cluster.config = String::new();
    cluster.start().await;
    write(&cluster.api, &[create(0)]).await.refused(400, "5406", "[containers]");
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn a_lasting_conflict_and_a_dead_shard_are_retryable_refusals() {
    let mut cluster = Cluster::new(&[Engine::Sqlite, Engine::Postgres, Engine::Sqlite], CONTAINERS, "").await;
    write(&cluster.api, &[0, 1].map(create)).await.responses(200);
    let table = cluster.direct(1, "SELECT tablename FROM pg_tables WHERE tablename LIKE '%doc%'").await.remove(0);
    let trigger = "CREATE FUNCTION lose() RETURNS trigger AS 'BEGIN RAISE serialization_failure; END' LANGUAGE plpgsql";
    cluster
        .direct(1, &format!("{trigger}; CREATE TRIGGER lose BEFORE UPDATE ON {table} EXECUTE FUNCTION lose()"))
        .await;
    let lost = write(&cluster.api, &[incr(0, 1), incr(1, 1)]).await;
    lost.refused(449, "5352", "shard b");
    assert_eq!(lost.header("retry-after"), "1");
    cluster.server(1).kill();
    write(&cluster.api, &[incr(0, 1), incr(1, 1)]).await.refused(500, "5413", "shard b");
    assert_eq!(read(&cluster.api, &[operation("Read", 0, json!({}))]).await[0]["resourceBody"]["n"], 0);
}

async fn a_changed_container_keeps_its_documents_until_it_is_removed(engines: &[Engine]) {
    let mut cluster = Cluster::new(engines, CONTAINERS, "").await;
    write(&cluster.api, &[0, 1, 2].map(create)).await.responses(200);
    cluster.config = "containers.'shop/orders' = { shards = ['c'] }".into();
    cluster.start().await;
    let api = &cluster.api;
    assert_eq!(numbers(api).await, [0; 3]);
    for (name, status) in [("orders", 200), ("Stock", 200), ("Stock", 404)] {
        let request = api.request(reqwest::Method::DELETE, &format!("/admin/containers/shop/{name}"));
        assert_eq!(api.send(request.bearer_auth(&api.token)).await.unwrap().status, status);
    }
    write(api, &[0, 1, 2].map(create)).await.responses(200);
    assert_eq!(api.post("/admin/route", json!({"table": "shop/orders", "key": 0})).await.ok()["shard"], "c");
    assert_eq!(api.get("/admin/tables?state=pending").await.ok()["tables"], json!([]));
}

#[tokio::test]
async fn route_tells_a_misspelt_container_from_a_table_with_a_slash() {
    let config = format!("{CONTAINERS}\ntables.'in/out' = {{ key = 'id', strategy = 'modulo' }}");
    let cluster = Cluster::new(&[Engine::Sqlite; 3], &config, "").await;
    let route = async |table| cluster.api.post("/admin/route", json!({"table": table, "key": 1})).await;
    assert_eq!(route("in/out").await.ok()["shard"], "b");
    route("shop/order").await.refused(400, "unknown_table", "no container");
}

#[tokio::test]
async fn a_container_whose_strategy_is_missing_is_a_config_failure() {
    let cluster = Cluster::new(&[Engine::Sqlite; 3], "containers.'shop/orders' = { strategy = 'absent' }", "").await;
    write(&cluster.api, &[create(0)]).await.refused(500, "5412", "`shop/orders` is waiting");
}

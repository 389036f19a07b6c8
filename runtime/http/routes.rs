//! Every route of the API.

use super::handlers::{
    admin, backups, bulk, documents, events, health, interactive, plugins, rebalances, sagas, shards, transactions, v1,
};
use super::params;
use super::results::{CommittedReply, OpenTransaction, StatementResult};
use super::route::Access::{Action, Admin, AnyToken, App, Public, Viewer};
use super::route::{AnsweredBy, Content, Route, json};
use crate::admin as view;
use crate::sagas::{ActionName, ActionRequest, View as Saga};
use crate::transactions::{Failure, Inspection};

const NDJSON: Content = Content::Text("application/x-ndjson");
const CSV: Content = Content::Text("text/csv");
const KEY: &str = "Idempotency-Key";

#[rustfmt::skip]
fn for_transactions() -> Vec<Route> {
    vec![
        Route::new(App, "POST /v1/transactions", "run_transaction", v1::transact)
            .about("Run statements atomically").header(KEY, "Makes a resend apply once.")
            .body::<v1::OneShot>().gives::<CommittedReply>(),
        Route::new(App, "GET /v1/transactions/{id}", "get_transaction", v1::status)
            .about("Look up a transaction").gives::<crate::transactions::Status>(),
        Route::new(App, "POST /v1/transactions/begin", "begin_transaction", interactive::begin)
            .about("Begin an interactive transaction").optional_body::<crate::transactions::Request>().gives::<OpenTransaction>(),
        Route::new(App, "POST /v1/transactions/{id}/execute", "execute", interactive::execute)
            .about("Run statements in an open transaction").body::<interactive::Operations>().gives::<OpenTransaction>(),
        Route::new(App, "POST /v1/transactions/{id}/enlist", "enlist", interactive::enlist)
            .about("Add shards to an open transaction").body::<interactive::Shards>().gives::<OpenTransaction>(),
        Route::new(App, "POST /v1/transactions/{id}/savepoint", "create_savepoint", interactive::savepoint)
            .about("Set a savepoint").body::<interactive::Savepoint>().gives::<OpenTransaction>(),
        Route::new(App, "POST /v1/transactions/{id}/release", "release_savepoint", interactive::release)
            .about("Release a savepoint").body::<interactive::Savepoint>().gives::<OpenTransaction>(),
        Route::new(App, "POST /v1/transactions/{id}/rollback", "roll_back", interactive::roll_back)
            .about("Roll back, wholly or to a savepoint").optional_body::<interactive::Rollback>().gives::<OpenTransaction>(),
        Route::new(App, "POST /v1/transactions/{id}/commit", "commit", interactive::commit)
            .about("Commit an open transaction").optional_body::<interactive::Nothing>().gives::<OpenTransaction>(),
        Route::new(App, "POST /v1/query", "query", v1::query)
            .about("Run one statement that only reads").body::<v1::Query>().gives::<StatementResult>().answers("200", NDJSON),
        Route::new(App, "POST /v1/export", "export", bulk::export)
            .about("Stream a table or a query's result").body::<crate::bulk::Export>().answers("200", CSV).answers("200", NDJSON),
        Route::new(App, "POST /v1/tables/{table}/import", "import", bulk::import)
            .about("Load rows into a table").query::<crate::bulk::Settings>().header(KEY, "Makes a resend apply once.")
            .takes(CSV).takes(NDJSON).gives::<crate::bulk::Report>(),
        Route::new(App, "POST /operations/dtc", "run_document_transaction", documents::dtc)
            .about("Write or read documents atomically").header(documents::TOKEN, "Required for a Write, which it makes apply once.")
            .body::<crate::documents::Request>().gives::<documents::Reply>().answers("452", json::<documents::Reply>())
            .answers("4XX", Content::Nothing).answers("5XX", Content::Nothing).answers("503", json::<Failure>()),
        Route::new(Viewer, "GET /admin/transactions", "list_transactions", transactions::list)
            .about("List transactions, newest first").query::<transactions::Filter>().lists::<crate::transactions::Status>("transactions"),
        Route::new(Viewer, "GET /admin/transactions/{id}", "inspect_transaction", transactions::inspect)
            .about("Show a transaction's timeline, and what it waits for").gives::<Inspection>(),
        Route::new(Action, "POST /admin/transactions/{id}/abort", "abort_transaction", transactions::abort)
            .about("Roll back a transaction that has not begun to commit").reason().gives::<Inspection>(),
    ]
}

#[rustfmt::skip]
fn for_sagas() -> Vec<Route> {
    let action = |line, name, action: ActionName, summary| {
        Route::new(Action, line, name, move |api, id, request| sagas::act(api, action, id, request))
            .about(summary).optional_body::<ActionRequest>().with_reason().gives::<Saga>()
    };
    vec![
        Route::new(App, "POST /v1/sagas", "start_saga", sagas::start)
            .about("Start a saga, and wait for it").header(KEY, "Makes a resend start no second saga.")
            .body::<crate::sagas::Request>().gives::<Saga>().answers("202", json::<Saga>()).answers("409", json::<Saga>()),
        Route::new(App, "GET /v1/sagas/{id}", "get_saga", sagas::status).about("Look up a saga").gives::<Saga>(),
        Route::new(Viewer, "GET /admin/sagas", "list_sagas", sagas::list)
            .about("List sagas, newest first").query::<sagas::Filter>().lists::<Saga>("sagas"),
        Route::new(Viewer, "GET /admin/sagas/{id}", "inspect_saga", sagas::detail)
            .about("Show a saga with its attempts and rollback data").gives::<Saga>(),
        action("POST /admin/sagas/{id}/cancel", "cancel_saga", ActionName::Cancel, "Stop a saga, and compensate its steps"),
        action("POST /admin/sagas/{id}/pause", "pause_saga", ActionName::Pause, "Start no further attempt"),
        action("POST /admin/sagas/{id}/resume", "resume_saga", ActionName::Resume, "Go on with a paused or stuck saga"),
        action("POST /admin/sagas/{id}/retry", "retry_saga", ActionName::Retry, "Try a waiting or stuck step now"),
        action("POST /admin/sagas/{id}/resolve", "resolve_saga", ActionName::Resolve, "Declare a step's compensation dealt with"),
    ]
}

#[rustfmt::skip]
fn for_events() -> Vec<Route> {
    use crate::events::{Chain, EventPage, EventView, LetterView, SubscriptionState, SubscriptionView};
    vec![
        Route::new(App, "POST /v1/events", "receive_events", events::receive)
            .about("Take in outside events, each once").body::<events::Outside>().gives::<events::Received>(),
        Route::new(App, "GET /v1/events", "get_chain", events::chain)
            .about("Show the events and sagas with one correlation id").query::<events::ChainQuery>().gives::<Chain>(),
        Route::new(App, "GET /v1/events/{id}", "get_event", events::show).about("Look up an event").gives::<EventView>(),
        Route::new(Admin, "GET /admin/events", "list_events", events::list)
            .about("List events, newest first").query::<events::EventFilter>().gives::<EventPage>(),
        Route::new(Viewer, "GET /admin/subscriptions", "list_subscriptions", events::subscriptions)
            .about("List subscriptions and sources").query::<params::ByState<SubscriptionState>>().lists::<SubscriptionView>("subscriptions"),
        Route::new(Viewer, "GET /admin/subscriptions/{name}", "get_subscription", events::subscription)
            .about("Show a subscription").gives::<SubscriptionView>(),
        Route::new(Action, "DELETE /admin/subscriptions/{name}", "forget_subscription", events::forget)
            .about("Drop what is kept for a subscription that has left the config").reason().gives::<events::Forgotten>(),
        Route::new(Action, "POST /admin/subscriptions/{name}/pause", "pause_subscription", events::pause)
            .about("Stop delivering").reason().gives::<SubscriptionView>(),
        Route::new(Action, "POST /admin/subscriptions/{name}/resume", "resume_subscription", events::resume)
            .about("Deliver again").reason().gives::<SubscriptionView>(),
        Route::new(Action, "GET /admin/subscriptions/{name}/secrets", "read_webhook_secrets", events::secrets)
            .about("Show the secrets that sign a webhook").gives::<events::Secrets>(),
        Route::new(Viewer, "GET /admin/dead-letters", "list_dead_letters", events::dead_letters)
            .about("List dead letters").query::<events::LetterFilter>().lists::<LetterView>("dead_letters"),
        Route::new(Viewer, "GET /admin/dead-letters/{id}", "get_dead_letter", events::dead_letter)
            .about("Show a dead letter with its event").gives::<LetterView>(),
        Route::new(Action, "DELETE /admin/dead-letters/{id}", "drop_dead_letter", events::discard)
            .about("Drop a dead letter").reason().gives::<events::Removed>(),
        Route::new(Action, "POST /admin/dead-letters/{id}/retry", "retry_dead_letter", events::retry)
            .about("Make one more attempt at a dead letter").reason().gives::<events::Removed>(),
    ]
}

#[rustfmt::skip]
fn for_data() -> Vec<Route> {
    vec![
        Route::new(Viewer, "GET /admin/shards", "list_shards", shards::list)
            .about("List shards with their health").query::<params::ByState<view::ShardState>>().lists::<view::ShardView>("shards"),
        Route::new(Viewer, "GET /admin/shards/{id}", "get_shard", shards::show).about("Show a shard").gives::<view::ShardView>(),
        Route::new(Action, "POST /admin/shards/{id}/drain", "drain_shard", shards::drain)
            .about("Keep new work off a shard").reason().gives::<view::ShardView>(),
        Route::new(Action, "POST /admin/shards/{id}/resume", "resume_shard", shards::resume)
            .about("End a shard's drain").reason().gives::<view::ShardView>(),
        Route::new(Action, "POST /admin/shards/{id}/retire", "retire_shard", shards::retire)
            .about("Check that a shard holds nothing, drain it, and let it leave the config").reason().gives::<view::ShardView>(),
        Route::new(Action, "POST /admin/shards/{id}/accept-loss", "accept_loss", shards::accept_loss)
            .about("Serve a shard again without the commits that it has lost").body::<shards::Acceptance>().with_reason().gives::<view::AcceptedLoss>(),
        Route::new(Action, "POST /admin/recover", "run_recovery", shards::recover)
            .about("Run recovery now").optional_body::<shards::Recovery>().with_reason().gives::<shards::Recovered>(),
        Route::new(Viewer, "GET /admin/branches", "list_branches", shards::branches)
            .about("List prepared branches, oldest first").query::<shards::BranchFilter>().gives::<shards::PreparedBranches>(),
        Route::new(Viewer, "GET /admin/orphans", "list_orphans", shards::orphans)
            .about("List prepared transactions that no recovery here will finish").query::<shards::OrphanFilter>().gives::<shards::Orphans>(),
        Route::new(Action, "POST /admin/orphans/{id}/resolve", "resolve_orphan", shards::resolve)
            .about("Force an orphan's outcome").body::<shards::Resolution>().with_reason().gives::<view::Resolved>(),
        Route::new(Viewer, "GET /admin/tables", "list_tables", admin::tables)
            .about("List tables with their placements").query::<admin::TableFilter>().lists::<view::TableView>("tables"),
        Route::new(Viewer, "GET /admin/tables/{name}/spread", "count_rows", admin::spread)
            .about("Count a table's rows on each shard").gives::<view::Spread>(),
        Route::new(Viewer, "POST /admin/route", "locate_key", admin::locate)
            .about("Find a key's shard").body::<admin::KeyQuery>().gives::<view::Located>(),
        Route::new(Action, "POST /admin/schema", "apply_schema", admin::schema)
            .about("Run DDL on the shards where each table lives").body::<crate::schema::Request>()
            .gives::<crate::schema::Report>().answers("409", json::<crate::schema::Report>()),
        Route::new(Action, "POST /admin/schema/copy", "copy_schema", admin::copy_schema)
            .about("Give a shard the objects that it needs, from one that has them").body::<crate::schema::CopyRequest>()
            .gives::<crate::schema::Report>().answers("409", json::<crate::schema::Report>()),
        Route::new(Action, "DELETE /admin/containers/{database}/{container}", "remove_container", admin::remove_container)
            .about("Delete all of a container's documents, and drop its tables").reason().gives::<admin::RemovedContainer>(),
        Route::new(Viewer, "GET /admin/plugins", "list_plugins", plugins::list)
            .about("List plugins").query::<params::ByState<crate::plugins::PluginState>>().lists::<view::PluginView>("plugins"),
        Route::new(Action, "PUT /admin/plugins/{name}", "upload_plugin", plugins::put)
            .about("Upload a plugin").query::<plugins::Change>().takes(Content::Bytes("application/octet-stream")).gives::<view::Uploaded>(),
        Route::new(Action, "DELETE /admin/plugins/{name}", "delete_plugin", plugins::delete)
            .about("Delete a plugin's file").query::<plugins::Change>().gives::<view::PluginChange>(),
    ]
}

#[rustfmt::skip]
fn for_rebalancing() -> Vec<Route> {
    use crate::rebalance::{RebalanceState, Report, Steer, View};
    let action = |line, name, steer: Steer, summary| {
        Route::new(Action, line, name, move |api, table, request| rebalances::steer(api, steer, table, request))
            .about(summary).optional_body::<rebalances::Action>().with_reason().gives::<View>()
    };
    vec![
        Route::new(Action, "POST /admin/tables/{name}/rebalance", "rebalance_table", rebalances::start)
            .about("Start to apply a table's pending placement, or count what that would move")
            .optional_body::<rebalances::Start>().with_reason().gives::<Report>(),
        Route::new(Viewer, "GET /admin/tables/{name}/rebalance", "get_rebalance", rebalances::show)
            .about("Show a table's latest rebalancing").gives::<View>(),
        action("POST /admin/tables/{name}/rebalance/pause", "pause_rebalance", Steer::Pause, "Move no further row"),
        action("POST /admin/tables/{name}/rebalance/resume", "resume_rebalance", Steer::Resume, "Go on, perhaps at another rate"),
        action("POST /admin/tables/{name}/rebalance/cancel", "cancel_rebalance", Steer::Cancel, "Take the moved rows back"),
        Route::new(Action, "POST /admin/tables/{name}/check", "check_placement", rebalances::check)
            .about("Find rows that are on the wrong shard, and perhaps start to move them")
            .optional_body::<rebalances::Check>().with_reason().gives::<Report>(),
        Route::new(Action, "POST /admin/tables/{name}/move", "move_key", rebalances::move_key)
            .about("Start to move one key's rows to a shard, and keep the key there")
            .body::<rebalances::Move>().with_reason().gives::<Report>(),
        Route::new(Viewer, "GET /admin/rebalances", "list_rebalances", rebalances::list)
            .about("List each table's latest rebalancing").query::<params::ByState<RebalanceState>>().lists::<View>("rebalances"),
    ]
}

#[rustfmt::skip]
fn for_the_server() -> Vec<Route> {
    vec![
        Route::new(Public, "GET /health", "health", health::alive).about("Say that the server listens").gives::<health::Alive>(),
        Route::new(Public, "GET /ready", "ready", health::ready)
            .about("Say whether the log, the shards and recovery are ready").query::<health::ReadyQuery>()
            .gives::<view::Readiness>().answers("503", json::<view::Readiness>()),
        Route::new(Viewer, "POST /admin/health", "check_health", health::deep_check)
            .about("Commit a transaction across all shards").gives::<view::DeepCheck>(),
        Route::new(Viewer, "GET /metrics", "metrics", health::metrics)
            .about("Give metrics for Prometheus").answers("200", Content::Text("text/plain")),
        Route::new(AnyToken, "GET /openapi.json", "openapi", health::openapi).about("Give this document").gives::<serde_json::Value>(),
        Route::new(Viewer, "GET /admin/status", "get_status", health::status).about("Say what needs attention").gives::<view::Status>(),
        Route::new(Viewer, "GET /admin/nodes", "list_nodes", health::nodes).about("List the nodes on a shared log").gives::<health::Nodes>(),
        Route::new(Viewer, "GET /admin/traffic", "get_traffic", health::traffic)
            .about("Give each recent second's throughput and latency").query::<health::TrafficQuery>().gives::<health::Traffic>(),
        Route::new(Action, "POST /admin/backups", "back_up", backups::back_up)
            .about("Copy the data folder while the server works").optional_body::<backups::BackupRequest>().with_reason().gives::<view::Backup>(),
        Route::new(Action, "POST /admin/restore-points", "create_restore_point", backups::create_restore_point)
            .about("Mark one moment in the log and in every PostgreSQL shard").optional_body::<backups::BackupRequest>().with_reason().gives::<view::RestorePoint>(),
        Route::new(Action, "POST /admin/reload", "reload_config", admin::reload)
            .about("Read the config again").reason().gives::<crate::config::Changes>(),
        Route::new(Action, "POST /admin/token/rotate", "rotate_admin_token", admin::rotate_token)
            .about("Replace the admin token").reason().gives::<admin::NewToken>(),
        Route::new(Viewer, "GET /admin/audit", "list_audit", admin::audit)
            .about("List operators' actions, newest first").query::<admin::AuditFilter>().lists::<crate::log::AuditEntry>("audit"),
    ]
}

/// Chooses the answering node by the route's path, so that no new route about a transaction, a saga or the like is
/// answered by a node that knows nothing of it.
fn with_site(route: Route) -> Route {
    let answered_by = match Vec::from_iter(route.facts.path.split('/').skip(1))[..] {
        [_, "transactions", "{id}", ..] => AnsweredBy::OfTransaction,
        [_, "sagas", "{id}", ..] => AnsweredBy::OfSaga,
        [_, "events", ..] if route.facts.method == "GET" => AnsweredBy::Leader,
        [_, "tables", _, "rebalance" | "check" | "move", ..] if route.facts.method == "POST" => AnsweredBy::Leader,
        [_, "subscriptions" | "dead-letters", ..] => AnsweredBy::Leader,
        ["metrics" | "openapi.json"] | [_, "status" | "traffic"] => AnsweredBy::EvenWithoutLog,
        _ => AnsweredBy::Any,
    };
    route.at(answered_by)
}

pub fn all() -> impl Iterator<Item = Route> {
    [for_transactions(), for_sagas(), for_events(), for_data(), for_rebalancing(), for_the_server()]
        .into_iter()
        .flatten()
        .map(with_site)
}

import { runRecovery } from "../actions/shard.js";
import { abortTransaction } from "../actions/transaction.js";
import { get, path } from "../api.js";
import { h } from "../dom.js";
import { transactionTimeline } from "../drawings/transaction-timeline.js";
import { duration, words } from "../format.js";
import { badge, transactionBadge } from "../widgets/badge.js";
import { adminButton } from "../widgets/button.js";
import { live } from "../widgets/live.js";
import { empty, explain, note } from "../widgets/notes.js";
import { detailHeader, facts, panel, summaryBar } from "../widgets/panel.js";
import { table } from "../widgets/table.js";
import { idLink, instant, lasted, msSince, nothing, shardLinks } from "../widgets/values.js";

/** @import { Blocker, Branch, Moment, TransactionDetail } from "../replies.js" */

/** @type {Record<string, string>} */
const MEANINGS = {
  began: "It got its id.",
  executed: "Its statements were done.",
  failed: "It turned back.",
  prepared: "The shard voted yes.",
  refused: "The shard voted no.",
  decided: "The decision to commit was on disk.",
  committed: "The branch committed.",
  rolled_back: "The branch rolled back.",
  deferred: "The shard did not confirm, and was left to recovery.",
  in_doubt: "The answer to the commit was lost.",
  recovered: "Recovery finished the branch.",
};

/** @type {Record<string, string>} */
const WAITS = { queued: "A connection", busy: "The shard's answer", idle: "Nothing on this shard" };

/** @param {TransactionDetail} transaction */
const hasEnded = ({ state }) => state === "committed" || state === "rolled_back";

/** @param {Blocker} blocker */
function blockerLine({ transaction, connection }) {
  const outsider =
    connection === null
      ? "A prepared branch, or another program"
      : `Connection ${connection}, which is no transaction of this server's`;
  return h(
    "div",
    { "data-key": transaction ?? outsider },
    transaction ? idLink("transactions", transaction) : outsider,
  );
}

/** @param {Branch[]} branches */
function branchTable(branches) {
  return table(branches, ({ shard }) => shard, [
    { title: "Shard", cell: ({ shard }) => shardLinks([shard]) },
    { title: "State", cell: ({ state }) => badge(state) },
    {
      title: "Waits for",
      cell: ({ state, blocked_by: blockers }) => (state === "busy" && blockers.length > 0 ? "A lock" : WAITS[state]),
    },
    { title: "Waiting", style: "number", cell: ({ waiting_ms: ms }) => (ms === null ? nothing() : duration(ms)) },
    { title: "Connection", style: "number", cell: ({ connection }) => connection ?? nothing() },
    {
      title: "Blocked by",
      style: "wide",
      cell: ({ blocked_by: blockers }) => (blockers.length > 0 ? blockers.map(blockerLine) : nothing()),
    },
  ]);
}

/** @param {Moment[]} timeline */
function eventTable(timeline) {
  return table(timeline, ({ event, shard }) => `${event} ${shard}`, [
    { title: "After", style: "number", cell: ({ after_ms: ms }) => duration(ms) },
    { title: "Event", cell: ({ event }) => h("strong", {}, words(event)) },
    { title: "Shard", cell: ({ shard }) => shardLinks(shard ? [shard] : []) },
    { title: "Meaning", style: "wide", cell: ({ event }) => MEANINGS[event] },
  ]);
}

/** @param {TransactionDetail} transaction */
function diagnosis({ state, error, branches, pending_shards: pending = [], can_abort: canAbort }) {
  const recover = adminButton("Run recovery", () => runRecovery());
  if (state === "in_doubt") {
    return note(
      "bad",
      "Its outcome is in doubt",
      "Recovery finds out whether it committed, as soon as the shard answers.",
      recover,
    );
  }
  if (pending.length > 0) {
    return note(
      "warn",
      `It awaits ${pending.join(", ")}`,
      "Its outcome is settled, and recovery finishes it there as soon as it can. Do not end it by hand.",
      recover,
    );
  }
  if (error) {
    return note(
      state === "rolled_back" ? "warn" : "bad",
      state === "rolled_back" ? "Why it rolled back" : "It has failed",
      explain(error),
    );
  }
  const blocked = branches.filter(({ blocked_by: blockers }) => blockers.length > 0).map(({ shard }) => shard);
  if (blocked.length > 0) {
    return note(
      "warn",
      `It is blocked on ${blocked.join(", ")}`,
      "Look at what blocks it first: aborting this one frees only its own locks.",
    );
  }
  const isIdle = canAbort && branches.length > 0 && branches.every((branch) => branch.state === "idle");
  return (
    isIdle &&
    note("info", "No shard is holding it up", "It waits for its client or its plugin, and keeps its locks meanwhile.")
  );
}

/** @param {TransactionDetail} transaction */
function details(transaction) {
  const {
    id,
    state,
    shards,
    branches,
    timeline,
    started_at: start,
    finished_at: end,
    pending_shards: pending = [],
  } = transaction;
  const refusal = !transaction.can_abort && "It has begun to commit or roll back, so it cannot be aborted.";
  const isGoingOn = !hasEnded(transaction) || pending.length > 0;
  return [
    summaryBar(
      facts({
        State: transactionBadge(state),
        Shards: shardLinks(shards),
        Started: instant(start),
        Finished: end && instant(end),
        Duration: duration(lasted(transaction)),
        "Committed in": transaction.commit_group && idLink("transactions", transaction.commit_group),
      }),
      !hasEnded(transaction) && adminButton("Abort…", () => abortTransaction(id), { style: "danger", refusal }),
    ),
    diagnosis(transaction),
    branches.length > 0 && panel({ title: "What it waits for" }, branchTable(branches)),
    panel(
      { title: "Timeline" },
      timeline.length > 0
        ? transactionTimeline(transaction, isGoingOn ? msSince(start) : null)
        : empty("No timeline was kept.", "A crash can cut it short."),
    ),
    timeline.length > 0 && panel({ title: "Events" }, eventTable(timeline)),
  ];
}

/**
 * @param {AbortSignal} until
 * @param {string} id
 */
export function transactionPage(until, id) {
  const { element } = live(until, {
    everyMs: 1000,
    load: (signal) => get(path`admin/transactions/${id}`, { signal }),
    render: details,
    notFound: () =>
      note(
        "warn",
        "There is no record of this id",
        "That does not mean that it rolled back. The record may have aged out, or the id may be mistyped.",
      ),
  });
  return [detailHeader("transactions", "Transactions", id), element];
}

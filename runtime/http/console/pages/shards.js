import { resolveOrphan } from "../actions/orphan.js";
import { drainShard, resumeShard, retireShard, runRecovery } from "../actions/shard.js";
import { addressOf, addressOfItem } from "../address.js";
import { asApiError, get, getAll, post } from "../api.js";
import { h } from "../dom.js";
import { bar } from "../drawings/bar.js";
import { age, count, duration, words } from "../format.js";
import { badge } from "../widgets/badge.js";
import { adminButton, button, buttonRow } from "../widgets/button.js";
import { live } from "../widgets/live.js";
import { empty, explain, faultLine, note } from "../widgets/notes.js";
import { pageHeader, panel } from "../widgets/panel.js";
import { table } from "../widgets/table.js";
import { folded, muted, nothing, secondLine, shardLinks } from "../widgets/values.js";

/** @import { Child } from "../dom.js" */
/** @import { Orphan, PreparedBranch, Shard } from "../replies.js" */

/** Each of these requests asks every database, and waits for one that hangs. */
const ASKING = { everyMs: 5000, timeoutMs: 30_000 };

const USERS_POOLS = ["transactions", "writer"];

/** @param {Shard} shard */
function identity({ id, engine, location, primary, group, tier, database, read_only: readOnly, error, loss }) {
  const traits = [
    engine,
    group !== "default" && `group ${group}`,
    tier !== "hot" && tier,
    readOnly && "read-only",
    database !== id && `in ${database}`,
    primary !== null && `primary ${primary}`,
  ];
  const lost = loss?.transactions.map(({ id, other_shards: others }) =>
    secondLine([
      h("a", { class: "id", href: addressOf("transactions", id) }, id),
      others.length > 0 && ` is still applied on ${others.join(", ")}`,
    ]),
  );
  return [
    h("strong", {}, id),
    " ",
    muted(traits.filter(Boolean).join(" · ")),
    secondLine(h("span", { class: "id" }, location)),
    faultLine(error),
    lost !== undefined && lost.length > 0 && folded("Lost transactions", lost),
  ];
}

/** @param {Shard["pools"]} pools */
function meters(pools) {
  const lines = pools.map(({ name, size, in_use: inUse }) => [
    h("span", {}, name),
    bar(inUse, size, inUse >= size ? "warn" : "info"),
    h("span", {}, `${inUse}/${size}`),
  ]);
  return h("div", { class: "meters" }, lines);
}

/** @param {Shard} shard */
function poolMeters({ pools, waiting }) {
  const others = pools.filter(({ name }) => !USERS_POOLS.includes(name));
  return [
    meters(pools.filter(({ name }) => USERS_POOLS.includes(name))),
    others.length > 0 && folded("Other pools", meters(others)),
    waiting > 0 && badge(`${count(waiting)} waiting`, "warn"),
  ];
}

/**
 * @param {number} number
 * @param {number | null} oldestMs
 * @param {string} href
 */
function backlog(number, oldestMs, href) {
  return number === 0
    ? muted("0")
    : [h("a", { href }, count(number)), secondLine(oldestMs !== null && `oldest ${age(oldestMs)}`)];
}

/** @param {Shard[]} shards */
function shardTable(shards) {
  /** @param {Shard} shard */
  function actions({ id, state, database }) {
    const sharing = shards
      .filter((other) => other.database === database && other.id !== database)
      .map((other) => other.id);
    const isDrained = state === "draining" || state === "drained";
    const refusal = id !== database && `This shard is in the database of ${database}, which is retired as a whole.`;
    return [
      buttonRow(
        adminButton("Recover", () => runRecovery(database)),
        isDrained
          ? adminButton("Resume…", () => resumeShard(database), { style: "primary" })
          : adminButton("Drain…", () => drainShard(database, sharing)),
      ),
      buttonRow(adminButton("Retire…", () => retireShard(id, sharing), { style: "danger", refusal })),
    ];
  }
  return table(shards, ({ id }) => id, [
    { title: "Shard", style: "wide", cell: identity },
    { title: "State", cell: ({ state, breaker }) => [badge(state), secondLine(breaker === "open" && "breaker open")] },
    { title: "Latency", style: "number", cell: ({ latency_ms: ms }) => (ms === null ? nothing() : duration(ms)) },
    { title: "Connections in use", cell: poolMeters },
    {
      title: "Pending",
      style: "number",
      cell: (shard) =>
        backlog(
          shard.pending_transactions,
          shard.oldest_pending_ms,
          addressOf("transactions", "", { shard: shard.id, pending: "true" }),
        ),
    },
    {
      title: "Prepared",
      style: "number",
      cell: (shard) =>
        backlog(shard.prepared_branches, shard.oldest_prepared_ms, addressOfItem("shards", "prepared branches")),
    },
    { title: "Actions", style: "actions", cell: actions },
  ]);
}

/** @param {Orphan[]} orphans */
function orphanTable(orphans) {
  return table(orphans, ({ id }) => id, [
    { title: "Orphan", style: "wide", cell: ({ id }) => h("span", { class: "id" }, id) },
    { title: "Prepared on", cell: ({ shards }) => shardLinks(shards) },
    { title: "Age", style: "number", cell: (orphan) => age(orphan.age_ms) },
    { title: "Committed on", cell: (orphan) => shardLinks(orphan.committed_on) },
    { title: "Outcome", cell: ({ outcome }) => (outcome ? badge(`${outcome} only`, "info") : badge("unknown")) },
    {
      title: "Actions",
      style: "actions",
      cell: (orphan) => adminButton("Resolve…", () => resolveOrphan(orphan), { style: "danger" }),
    },
  ]);
}

/** @param {PreparedBranch[]} branches */
function branchTable(branches) {
  /** @param {PreparedBranch} branch */
  function endedBy({ owner, orphan }) {
    if (orphan) return h("a", { href: addressOfItem("shards", orphan) }, "You: it is an orphan");
    return owner === "other_program" ? "Its program, or the database's own commands" : "Its transaction, or recovery";
  }
  return table(branches, ({ shard, name }) => `${shard} ${name}`, [
    { title: "Branch", style: "wide", cell: ({ name }) => h("span", { class: "id" }, name) },
    { title: "Shard", cell: ({ shard }) => shardLinks([shard]) },
    { title: "Owner", cell: ({ owner }) => badge(words(owner)) },
    { title: "Age", style: "number", cell: (branch) => age(branch.age_ms) },
    { title: "Who ends it", cell: endedBy },
  ]);
}

/**
 * @template T
 * @param {AbortSignal} until
 * @param {"orphans" | "branches"} name
 * @param {(items: T[]) => Child} render
 * @param {string} none
 */
function askedOfDatabases(until, name, render, none) {
  return live(until, {
    everyMs: ASKING.everyMs,
    load: (signal) => get(`admin/${name}`, { signal, timeoutMs: ASKING.timeoutMs, query: { limit: "200" } }),
    render: ({ [name]: items, unreachable, next }) => [
      unreachable.length > 0 &&
        note("warn", `No answer from ${unreachable.join(", ")}`, "This list may be incomplete."),
      items.length > 0 ? render(items) : empty(unreachable.length > 0 ? "None on the shards that answered." : none),
      next && h("p", { class: "pager" }, `These are the first ${count(items.length)}.`),
    ],
  }).element;
}

/** @param {HTMLElement} output */
async function deepCheck(output) {
  output.replaceChildren();
  try {
    const { id, shards, duration_ms: ms } = await post("admin/health");
    const link = h("a", { href: addressOf("transactions", id) }, "A transaction");
    output.replaceChildren(
      note("good", "The deep check passed", [link, ` committed across ${shards.join(", ")} in ${duration(ms)}.`]),
    );
  } catch (error) {
    output.replaceChildren(note("bad", "The deep check failed", explain(asApiError(error))));
  }
}

/** @param {AbortSignal} until */
export function shardsPage(until) {
  const checked = h("div", { role: "status" });
  const shards = live(until, { load: (signal) => getAll("shards", { signal }), render: shardTable });
  return [
    pageHeader(
      "Shards",
      "Their health, and the work that they hold unfinished.",
      button("Deep check", () => deepCheck(checked)),
      adminButton("Run recovery", () => runRecovery()),
    ),
    checked,
    panel({ title: "Health" }, shards.element),
    panel(
      {
        title: "Orphans",
        summary:
          "Prepared transactions that recovery will never finish. They keep their locks until you choose an outcome.",
      },
      askedOfDatabases(until, "orphans", orphanTable, "No orphans."),
    ),
    panel(
      { title: "Prepared branches", summary: "What each database holds prepared, and so keeps locked. Oldest first." },
      askedOfDatabases(until, "branches", branchTable, "No branch is prepared."),
    ),
  ];
}

import { addressOf, addressOfItem } from "../address.js";
import { getAll } from "../api.js";
import { h } from "../dom.js";
import { age, count, counted, duration } from "../format.js";
import { kindOf } from "../problem-kinds.js";
import { watchStatus } from "../status.js";
import { badge, toneOf } from "../widgets/badge.js";
import { adminButton, buttonRow } from "../widgets/button.js";
import { icon } from "../widgets/icon.js";
import { live, region } from "../widgets/live.js";
import { nodesPanel } from "../widgets/nodes.js";
import { note, prose } from "../widgets/notes.js";
import { pageHeader, panel } from "../widgets/panel.js";
import { trafficPanel } from "../widgets/traffic.js";
import { folded, msSince } from "../widgets/values.js";

/** @import { Problem, Shard, Status } from "../replies.js" */

/** One cause can make many problems of a kind, and they must not push another kind out of sight. */
const SHOWN_OF_A_KIND = 3;

/** @param {Problem} problem */
function problemRow(problem) {
  const { kind, severity, subject, since, summary, remedy } = problem;
  const { title, link, address, mend } = kindOf(problem);
  const tone = toneOf(severity) ?? "info";
  return h(
    "article",
    { class: `problem ${tone}`, "data-key": `${kind} ${subject}`, "data-row": true },
    icon(tone),
    h(
      "div",
      { class: "problem-text" },
      h(
        "div",
        { class: "problem-title" },
        h("h3", {}, title),
        badge(severity),
        h("time", { datetime: since, title: since }, `for ${age(msSince(since))}`),
      ),
      h("p", {}, prose(summary)),
      h("p", { class: "remedy" }, prose(remedy)),
    ),
    buttonRow(
      mend && adminButton(mend.label, () => mend.run(subject)),
      h("a", { class: "button", href: address(subject), "data-main": true }, link),
    ),
  );
}

/** @param {Problem[]} problems */
function problemRows(problems) {
  return [...new Set(problems.map(({ kind }) => kind))].map((kind) => {
    const alike = problems.filter((problem) => problem.kind === kind);
    const more = alike.slice(SHOWN_OF_A_KIND);
    const rest = more.length > 0 && folded(`${more.length} more like this`, more.map(problemRow));
    if (rest) rest.dataset.key = kind;
    return [alike.slice(0, SHOWN_OF_A_KIND).map(problemRow), rest];
  });
}

/**
 * @param {Status} status
 * @param {boolean} isStale
 */
function attention({ problems, ready }, isStale) {
  if (problems.length > 0) {
    const tally = (/** @type {string} */ severity) =>
      problems.filter((problem) => problem.severity === severity).length;
    const [critical, warnings, notices] = ["critical", "warning", "notice"].map(tally);
    const parts = [
      critical && `${critical} critical`,
      warnings && counted(warnings, "warning"),
      notices && counted(notices, "notice"),
    ];
    const tools = h("span", { class: "muted" }, parts.filter(Boolean).join(" · "));
    return panel({ title: "Needs attention", tools }, problemRows(problems));
  }
  if (isStale) return note("warn", "The present state is unknown", "Nothing was stuck when the server last answered.");
  if (!ready) {
    return note("warn", "Not ready yet", "Nothing is stuck, but the server is starting, recovering or stopping.");
  }
  return h("div", { class: "all-clear" }, note("good", "All clear", "Nothing is stuck, and nothing needs you."));
}

/** @param {Status} status */
function headlineCounts(status) {
  /** @type {(title: string, value: number, href: string, tone?: string) => HTMLElement} */
  const tile = (title, value, href, tone = "") =>
    h("a", { class: `tile ${value > 0 ? tone : ""}`, href }, h("span", {}, title), h("strong", {}, count(value)));
  return h(
    "div",
    { class: "tiles" },
    tile("Active transactions", status.active_transactions, addressOf("transactions", "", { state: "active" })),
    tile("Unfinished sagas", status.unfinished_sagas, addressOf("sagas")),
    tile("Stuck sagas", status.stuck_sagas, addressOf("sagas", "", { state: "stuck" }), "bad"),
    tile("Event backlog", status.event_backlog, addressOf("events")),
    tile("Dead letters", status.dead_letters, addressOfItem("events", "dead letters"), "warn"),
  );
}

/** @param {Shard} shard */
function shardCard({ id, state, engine, latency_ms: latency, pools, pending_transactions: pending }) {
  const inUse = pools.reduce((sum, pool) => sum + pool.in_use, 0);
  const details = [
    engine,
    latency !== null && duration(latency),
    `${count(inUse)} in use`,
    pending > 0 && `${count(pending)} pending`,
  ];
  return h(
    "a",
    { class: "shard-card", href: addressOfItem("shards", id), "data-key": id },
    h("div", {}, h("strong", {}, id), badge(state)),
    h("span", { class: "muted" }, details.filter(Boolean).join(" · ")),
  );
}

/** @param {AbortSignal} until */
export function overviewPage(until) {
  const [problems, counts] = [region(), region()];
  watchStatus((status, failure) => {
    problems.show(attention(status, failure !== null));
    // A node without its log knows neither the backlog nor the others' work, and gives zeros for them.
    const hasLog = status.problems.every(({ kind }) => kind !== "log_unavailable");
    counts.show(hasLog && headlineCounts(status));
  }, until);
  const shards = live(until, {
    load: (signal) => getAll("shards", { signal }),
    render: (all) => h("div", { class: "shard-cards" }, all.map(shardCard)),
  });
  return [
    pageHeader("Overview"),
    problems.element,
    counts.element,
    nodesPanel(until),
    trafficPanel(until),
    panel({ title: "Shard health" }, shards.element),
  ];
}

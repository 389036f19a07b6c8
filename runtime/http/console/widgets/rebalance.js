// A table's latest rebalancing, as its card shows it.

import { cancelRebalance, pauseRebalance, resumeRebalance } from "../actions/rebalance.js";
import { addressOfItem } from "../address.js";
import { h } from "../dom.js";
import { bar } from "../drawings/bar.js";
import { count, counted } from "../format.js";
import { badge } from "./badge.js";
import { adminButton, buttonRow } from "./button.js";
import { faultLine, note } from "./notes.js";
import { facts } from "./panel.js";
import { ago, chips, secondLine, shardLinks } from "./values.js";

/** @import { Rebalance } from "../replies.js" */

const GOALS = {
  rebalance: { doing: "Moving rows to the new placement", done: "Rebalanced" },
  repair: { doing: "Moving misplaced rows", done: "The move of misplaced rows ended" },
  undo: { doing: "Cancelled: moving rows back", done: "A rebalancing was taken back" },
};

/** @param {Rebalance} rebalance */
function actions(rebalance) {
  const { table, state, goal } = rebalance;
  const resume = () => resumeRebalance(table);
  return buttonRow(
    state === "paused"
      ? adminButton("Resume…", resume, { style: "primary" })
      : [adminButton("Pause…", () => pauseRebalance(rebalance)), adminButton("Change rate…", resume)],
    goal !== "undo" && adminButton("Cancel…", () => cancelRebalance(rebalance), { style: "danger" }),
  );
}

/** @param {Rebalance} rebalance */
function progress(rebalance) {
  const { tables, goal, state, error, rows_moved: moved, rows_to_move: all, rows_per_second: rate } = rebalance;
  return h(
    "div",
    { class: "rebalance", role: "group", "aria-label": "Rebalancing", "data-key": "rebalance" },
    h("div", { class: "card-head" }, h("strong", {}, GOALS[goal].doing), badge(state), actions(rebalance)),
    bar(moved, all, state === "running" ? "info" : "warn"),
    facts({
      Moved: `${count(moved)} of about ${counted(all, "row")}`,
      Limit: rate ? `${counted(rate, "row")} per second` : "None",
      Tables: chips(tables),
      "Shards done": shardLinks(rebalance.shards_done),
      Started: ago(rebalance.started_at),
    }),
    faultLine(error),
  );
}

/** @param {Rebalance} rebalance */
function keysLeft({ keys_left: left }) {
  if (!left) return null;
  const advice = "Such a key is served where it is, and is marked as left over among the pinned keys.";
  return note("warn", `The cancel could not take back ${counted(left, "key")}`, advice);
}

/**
 * Tables that move together have one rebalancing, which the first of them shows.
 * @param {Rebalance} rebalance
 * @param {string} name The table whose card this is.
 */
export function rebalanceOf(rebalance, name) {
  const { table, goal, rows_moved: moved, finished_at: end } = rebalance;
  if (end) {
    const summary = secondLine([GOALS[goal].done, " ", ago(end), `, with ${counted(moved, "row")} moved.`]);
    return [summary, name === table && keysLeft(rebalance)];
  }
  if (name === table) return progress(rebalance);
  return secondLine(["Its rows move with those of ", h("a", { href: addressOfItem("tables", table) }, table), "."]);
}

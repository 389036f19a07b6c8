// What a dry run or a placement check has found.

import { h } from "../dom.js";
import { capitalized, count, counted } from "../format.js";
import { itemsOf } from "../json.js";
import { note, prose } from "./notes.js";
import { spreadMeters } from "./spread.js";
import { chips, folded, muted, secondLine } from "./values.js";

/** @import { Survey, TableSurvey } from "../replies.js" */

/** Their number grows with the square of the shards'. */
const SHOWN_FLOWS = 6;

/** @param {TableSurvey["moves"]} moves */
function flows(moves) {
  const lines = moves.map(({ from, to, rows }) => h("li", {}, `${counted(rows, "row")} from ${from} to ${to}`));
  const list = moves.length > 0 && h("ul", { class: "flows" }, lines);
  return moves.length > SHOWN_FLOWS ? folded("Which rows move where", list) : list;
}

/** @param {TableSurvey} table */
function beforeAndAfter({ rows, spread }) {
  const most = Math.max(0, ...spread.flatMap(({ before, after }) => [before, after]));
  /** @param {"before" | "after"} when */
  function side(when) {
    const shards = spread.map((share) => ({ shard: share.shard, rows: share[when] }));
    // Each copy of a replicated table has all its rows.
    const hasShares = shards.reduce((sum, shard) => sum + shard.rows, 0) === rows;
    const title = capitalized(when);
    return h(
      "div",
      { role: "group", "aria-label": title },
      secondLine(title),
      spreadMeters(shards, { hasShares, most }),
    );
  }
  return h("div", { class: "before-and-after" }, side("before"), side("after"));
}

/** @param {TableSurvey} table */
function tableReport(table) {
  const { name, rows, rows_to_move: moving, moves, unplaceable_rows: unplaceable } = table;
  const keys = itemsOf(table.examples)
    .map((key) => ({ key, columns: itemsOf(key) }))
    .map(({ key, columns }) => (columns.length === 1 ? columns[0] : key));
  return h(
    "section",
    { class: "surveyed", "aria-label": name },
    h("h3", {}, name, muted(` · ${counted(rows, "row")} · ${count(moving)} to move`)),
    flows(moves),
    moves.length > 0 && beforeAndAfter(table),
    unplaceable > 0 && h("p", { class: "fault" }, `No shard takes the keys of ${counted(unplaceable, "row")}.`),
    keys.length > 0 && secondLine(["Example keys: ", chips([...new Set(keys)])]),
  );
}

/**
 * @param {import("./badge.js").Tone} tone
 * @param {string} title
 * @param {string[]} lines
 */
function findings(tone, title, lines) {
  const items = lines.map((line) => h("li", {}, prose(line)));
  return lines.length > 0 && note(tone, title, h("ul", {}, items));
}

/** @param {Survey} survey */
export const surveyReport = ({ obstacles, warnings, tables }) => [
  findings("bad", "No row can move until this is mended", obstacles),
  findings("warn", counted(warnings.length, "warning"), warnings),
  tables.map(tableReport),
];

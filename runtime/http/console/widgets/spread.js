import { h } from "../dom.js";
import { bar } from "../drawings/bar.js";
import { count } from "../format.js";
import { faultLine } from "./notes.js";
import { muted } from "./values.js";

/**
 * A bar for each shard's rows.
 * @param {import("../replies.js").RowCount[]} shards
 * @param {{hasShares: boolean, most?: number}} options `most` fills a bar, so that two spreads can share a scale.
 */
export function spreadMeters(shards, { hasShares, most }) {
  const known = shards.flatMap(({ rows }) => rows ?? []);
  const [full, total] = [most ?? Math.max(0, ...known), known.reduce((sum, rows) => sum + rows, 0)];
  const lines = shards.map(({ shard, rows, error }) => [
    h("span", {}, shard),
    rows === null ? h("div", {}, faultLine(error)) : bar(rows, full),
    h(
      "span",
      {},
      rows === null ? "–" : count(rows),
      rows !== null && hasShares && total > 0 && muted(` · ${Math.round((100 * rows) / total)}%`),
    ),
  ]);
  return h("div", { class: "meters spread" }, lines);
}

import { h } from "../dom.js";

/**
 * @template T
 * @typedef {{title: string, cell: (item: T) => import("../dom.js").Child, style?: "number" | "actions" | "wide"}} Column
 */

/**
 * Each cell carries its column's title, which a narrow screen shows beside it.
 * @template T
 * @param {T[]} items
 * @param {(item: T) => string} keyOf
 * @param {Column<T>[]} columns
 */
export function table(items, keyOf, columns) {
  /** @param {T} item */
  function row(item) {
    const cells = columns.map(({ title, cell, style }) =>
      h("td", { class: style, "data-title": title }, h("div", {}, cell(item))),
    );
    return h("tr", { "data-key": keyOf(item), "data-row": true, tabindex: -1 }, cells);
  }
  const titles = columns.map(({ title, style }) => h("th", { scope: "col", class: style }, h("span", {}, title)));
  const whole = h("table", { class: "records" }, h("thead", {}, h("tr", {}, titles)), h("tbody", {}, items.map(row)));
  return h("div", { class: "scroller", "data-key": "table" }, whole);
}

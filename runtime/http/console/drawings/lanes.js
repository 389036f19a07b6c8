// Draws the frame of a swimlane timeline, in which each lane has a name and a track.

import { h, svg } from "../dom.js";

/** @import { Child } from "../dom.js" */

/**
 * @param {{name: string, badge: Child, marks: Child}[]} all
 * @param {Record<string, string>} key What each style of stroke means.
 */
export function lanes(all, key) {
  const rows = all.map(({ name, badge, marks }) => {
    const track = svg(
      "svg",
      { "aria-hidden": "true" },
      svg("line", { class: "rail", x2: "100%", y1: "50%", y2: "50%" }),
      marks,
    );
    return h(
      "div",
      { class: "lane", "data-key": name },
      h("div", { class: "lane-name" }, h("strong", {}, name), badge),
      track,
    );
  });
  const meanings = Object.entries(key).map(([style, meaning]) => h("li", { class: style }, meaning));
  return [
    h(
      "div",
      { class: "scroller", tabindex: 0, role: "group", "aria-label": "Lanes" },
      h("div", { class: "lanes" }, rows),
    ),
    h("ul", { class: "lane-key" }, meanings, h("li", { class: "remark" }, "Long waits are drawn shorter.")),
  ];
}

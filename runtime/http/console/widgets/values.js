// Single values, as they look on every page.

import { addressOf, addressOfItem } from "../address.js";
import { h } from "../dom.js";
import { age, dateAndClock } from "../format.js";
import { indent } from "../json.js";
import { serverNow } from "../status.js";

/** @import { Child } from "../dom.js" */

/** @param {Child} content */
export const muted = (content) => h("span", { class: "muted" }, content);

/** @param {Child} content */
export const secondLine = (content) => content && h("div", { class: "second-line" }, content);

export const nothing = () => h("span", { class: "muted nothing" }, "–");

/** @param {string} time */
export const msSince = (time) => serverNow() - Date.parse(time);

/** @param {string} time */
export const ago = (time) => h("time", { datetime: time, title: dateAndClock(time) }, `${age(msSince(time))} ago`);

/** @param {string} time */
export const instant = (time) => h("time", { datetime: time, title: time }, dateAndClock(time));

/**
 * @param {string} section
 * @param {string} id
 */
export const idLink = (section, id) => h("a", { class: "id", href: addressOf(section, id), "data-main": true }, id);

/** @param {string[]} shards */
export function shardLinks(shards) {
  const links = shards.map((id) => h("a", { class: "chip", href: addressOfItem("shards", id) }, id));
  return shards.length > 0 ? h("span", { class: "chips" }, links) : nothing();
}

/** @param {string[]} names */
export function chips(names) {
  return names.length > 0
    ? h(
        "span",
        { class: "chips" },
        names.map((name) => h("span", { class: "chip" }, name)),
      )
    : nothing();
}

/** @param {string} text */
export const textBlock = (text) => h("pre", { tabindex: 0 }, text);

/** @param {import("../json.js").JsonText} json */
export const jsonBlock = (json) => textBlock(indent(json));

/**
 * @param {string} title
 * @param {Child} content
 */
export const folded = (title, content) => h("details", { "data-key": title }, h("summary", {}, title), content);

/**
 * In milliseconds, up to now if it has not ended.
 * @param {{started_at: string, finished_at?: string}} work
 */
export function lasted({ started_at: start, finished_at: end }) {
  // `Date` drops microseconds, and a quick transaction takes only some hundreds of them.
  const finer = (/** @type {string} */ time) => Number(`0.${/\.\d{3}(\d+)/.exec(time)?.[1] ?? 0}`);
  return end ? Date.parse(end) - Date.parse(start) + finer(end) - finer(start) : msSince(start);
}

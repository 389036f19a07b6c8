// The parts that pages are laid out with.

import { addressOf } from "../address.js";
import { h } from "../dom.js";
import { buttonRow } from "./button.js";

/** @import { Child, Children } from "../dom.js" */

/**
 * @param {string} title
 * @param {string} [summary]
 * @param {Children} actions
 */
export function pageHeader(title, summary, ...actions) {
  const text = h("div", {}, h("h1", {}, title), summary && h("p", {}, summary));
  return h("div", { class: "page-header" }, text, actions.length > 0 && buttonRow(actions));
}

/**
 * @param {string} section
 * @param {string} sectionTitle
 * @param {string} id
 */
export function detailHeader(section, sectionTitle, id) {
  const back = h("a", { href: addressOf(section) }, `← ${sectionTitle}`);
  return h("div", { class: "page-header" }, h("div", {}, back, h("h1", { class: "id" }, id)));
}

/**
 * @param {{title: string, summary?: Child, tools?: Child}} head
 * @param {Children} content
 */
export function panel({ title, summary, tools }, ...content) {
  return h(
    "section",
    { class: "panel", "aria-label": title, "data-key": title.toLowerCase(), tabindex: -1 },
    h("div", { class: "panel-head" }, h("div", {}, h("h2", {}, title), summary && h("p", {}, summary)), tools),
    content,
  );
}

/** @param {Children} content */
export const padded = (...content) => h("div", { class: "padded" }, content);

/** @param {Record<string, Child>} byName Those with nothing to show are left out. */
export function facts(byName) {
  const known = Object.entries(byName).filter(([, value]) => value || value === 0);
  const fact = (/** @type {[string, Child]} */ [name, value]) =>
    h("div", { "data-key": name }, h("dt", {}, name), h("dd", {}, value));
  return h("dl", { class: "facts" }, known.map(fact));
}

/**
 * @param {Child} summary
 * @param {Children} actions
 */
export const summaryBar = (summary, ...actions) =>
  h("div", { class: "panel summary-bar", "data-key": "summary" }, summary, buttonRow(actions));

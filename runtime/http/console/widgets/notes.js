// What stands in for data, or beside it: the loading, empty and error states.

import { h } from "../dom.js";
import { capitalized } from "../format.js";
import { icon } from "./icon.js";

/** @import { Child } from "../dom.js" */
/** @import { Fault } from "../replies.js" */

/**
 * The server's messages put names in backticks.
 * @param {string} text
 */
export const prose = (text) => text.split(/`([^`\n]+)`/).map((part, at) => (at % 2 ? h("code", {}, part) : part));

/** @param {Fault | string} fault */
export function explain(fault) {
  if (typeof fault === "string") return prose(fault);
  if (fault.code === "unreachable") return fault.message;
  return [h("code", { class: "code" }, fault.code), ": ", prose(fault.message), fault.shard && ` (on ${fault.shard})`];
}

/** @param {Fault | string | null | undefined} fault */
export const faultLine = (fault) => fault && h("p", { class: "fault" }, explain(fault));

/**
 * @param {import("./badge.js").Tone} tone
 * @param {string} title
 * @param {Child} [body]
 * @param {Child} [actions]
 */
export function note(tone, title, body, actions) {
  const text = h("div", { class: "note-text" }, h("strong", {}, capitalized(title)), body && h("div", {}, body));
  return h("div", { class: `note ${tone}`, "data-key": `note ${tone}` }, icon(tone), text, actions);
}

/**
 * @param {string} title
 * @param {Child} [hint]
 */
export function empty(title, hint) {
  return h("div", { class: "empty", "data-key": "empty" }, h("strong", {}, title), hint && h("p", {}, hint));
}

export function loading(text = "Loading…") {
  return h("div", { class: "loading", "data-key": "loading" }, text);
}

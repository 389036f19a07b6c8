// Parts of a page that keep themselves up to date, without getting in the user's way.

import { currentAddress } from "../address.js";
import { asApiError } from "../api.js";
import { h } from "../dom.js";
import { clock } from "../format.js";
import { patch } from "../patch.js";
import { poll } from "../poll.js";
import { serverNow } from "../status.js";
import { button } from "./button.js";
import { explain, loading, note } from "./notes.js";

/** @import { ApiError } from "../api.js" */
/** @import { Child } from "../dom.js" */

/** @param {Element} element */
function hasSelection(element) {
  const selection = getSelection();
  return selection !== null && !selection.isCollapsed && selection.containsNode(element, true);
}

/**
 * Brings the item that a link asked for into view.
 * @param {Element} element
 */
function revealSought(element) {
  const key = currentAddress().query.get("show");
  if (!key) return;
  const selector = `[data-key="${CSS.escape(key)}"]:is([data-row], .panel)`;
  const item = element.querySelector(selector) ?? element.closest(selector);
  if (item instanceof HTMLElement) {
    item.dataset.sought = "";
    if (document.activeElement?.matches("body, main")) item.focus({ preventScroll: true });
  }
  // Another part of the page may have found it earlier, and this one has just pushed it down.
  if (document.activeElement?.matches("[data-sought]")) document.activeElement.scrollIntoView({ block: "nearest" });
}

/** @param {boolean} [hasRestlessRows] New rows push the others down, so it holds still while the user aims at one. */
export function region(hasRestlessRows) {
  const element = h("div", { class: "region", tabindex: -1 }, loading());

  function reasonToHold() {
    if (hasSelection(element)) return "Paused while text is selected";
    const isAiming = hasRestlessRows && element.querySelector("tbody:hover, tbody :focus-visible");
    return isAiming ? "Paused while you are on a row" : null;
  }

  /**
   * @param {Child} content
   * @param {boolean} [isAskedFor]
   */
  function show(content, isAskedFor) {
    const held = isAskedFor ? null : reasonToHold();
    if (held) return void (element.dataset.held = held);
    delete element.dataset.held;
    const hadFocus = element.contains(document.activeElement);
    patch(element, content);
    if (hadFocus && !element.contains(document.activeElement)) element.focus({ preventScroll: true });
  }
  return { element, show };
}

/**
 * @template T
 * @typedef {object} Source
 * @property {(signal: AbortSignal) => Promise<T>} load
 * @property {(data: T) => Child} render
 * @property {number} [everyMs]
 * @property {boolean} [hasRestlessRows]
 * @property {() => Child} [notFound]
 */

/**
 * @template T
 * @param {AbortSignal} until
 * @param {Source<T>} source
 */
export function live(until, { load, render, everyMs = 2000, hasRestlessRows, notFound }) {
  const { element, show } = region(hasRestlessRows);
  /** @type {{data: T, at: string} | null} */
  let last = null;
  /** @type {ApiError | null} */
  let failure = null;
  let isFirst = true;

  function content() {
    if (!failure) return last ? render(last.data) : loading();
    if (failure.code === "not_found" && notFound) return notFound();
    if (!last) return note("bad", "This could not be loaded", explain(failure), button("Try again", refresh));
    const stale = note("warn", `Stale: this is from ${clock(last.at)} UTC`, explain(failure));
    stale.classList.add("stale-note");
    return [stale, render(last.data)];
  }

  /** @type {Parameters<typeof poll>[0]} */
  async function update(signal, isAskedFor) {
    try {
      const data = await load(signal);
      if (signal.aborted) return;
      [last, failure] = [{ data, at: new Date(serverNow()).toISOString() }, null];
    } catch (error) {
      if (signal.aborted) return;
      failure = asApiError(error);
    }
    show(content(), isAskedFor);
    if (last && isFirst) {
      isFirst = false;
      revealSought(element);
    }
  }

  const refresh = poll(update, everyMs, until);
  return {
    element,
    redraw: () => show(content(), true),
    /** For a new question, to which the old data is not even a stale answer. */
    restart() {
      last = null;
      refresh();
    },
  };
}

// A filtered, paged list. Its filters and its page are in the address, so links and the Back button keep them.

import { addressOf, currentAddress } from "../address.js";
import { get, getAll } from "../api.js";
import { h } from "../dom.js";
import { count } from "../format.js";
import { button, buttonRow } from "./button.js";
import { choice, field, form, setOptions, submitButton, textInput } from "./form.js";
import { live } from "./live.js";
import { empty } from "./notes.js";

/** @import { Child } from "../dom.js" */

const PAGE_SIZE = "25";
const TYPING_PAUSE_MS = 300;

/** @typedef {{name: string, label: string, control: HTMLInputElement | HTMLSelectElement}} Filter */

/**
 * @param {Filter["control"]} control
 * @returns {control is HTMLInputElement & {type: "checkbox"}}
 */
const isCheckbox = (control) => control.type === "checkbox";

/** @param {Filter} filter */
const valueOf = ({ control }) => (isCheckbox(control) ? (control.checked ? "true" : "") : control.value.trim());

/**
 * @param {Filter} filter
 * @param {string} value
 */
function setValue({ control }, value) {
  if (isCheckbox(control)) control.checked = value === "true";
  else if (control instanceof HTMLSelectElement && ![...control.options].some((option) => option.value === value)) {
    control.add(new Option(value, value, false, true));
  } else control.value = value;
}

/**
 * @template T
 * @param {AbortSignal} until
 * @param {object} list
 * @param {string} list.name As in its route.
 * @param {Filter[]} list.filters
 * @param {(items: T[]) => Child} list.render
 * @param {() => Child} list.none For when there is nothing, and no filter is to blame.
 * @param {boolean} [list.hasRestlessRows]
 */
export function listing(until, { name, filters, render, none, hasRestlessRows }) {
  const { section, query } = currentAddress();
  for (const filter of filters) setValue(filter, query.get(filter.name) ?? "");
  const readFilters = () => Object.fromEntries(filters.map((filter) => [filter.name, valueOf(filter)]));
  let chosen = readFilters();
  /** @type {string[]} The cursors that led to this page, since the server pages in one direction only. */
  let trail = history.state?.trail ?? [];

  /** @param {string[]} newTrail */
  function go(newTrail) {
    [chosen, trail] = [readFilters(), newTrail];
    history.replaceState({ trail }, "", addressOf(section, "", chosen));
    restart();
  }

  function applyFilters() {
    if (!until.aborted && filters.some((filter) => valueOf(filter) !== chosen[filter.name])) go([]);
  }

  function clearFilters() {
    for (const filter of filters) setValue(filter, "");
    go([]);
  }

  /** @param {string | null} next */
  function pager(next) {
    const previous = button("Previous", () => go(trail.slice(0, -1)), {
      refusal: trail.length === 0 && "This is the first page.",
    });
    const following = button("Next", () => next && go([...trail, next]), {
      refusal: !next && "This is the last page.",
    });
    return h(
      "div",
      { class: "pager", "data-key": "pager" },
      `Page ${count(trail.length + 1)}`,
      buttonRow(previous, following),
    );
  }

  function nothingFound() {
    if (trail.length > 0) return empty("This page is empty now.");
    return Object.values(chosen).some(Boolean)
      ? empty("Nothing matches these filters.", button("Clear filters", clearFilters))
      : none();
  }

  const { element, restart } = live(until, {
    hasRestlessRows,
    load: (signal) => get(`admin/${name}`, { signal, query: { ...chosen, limit: PAGE_SIZE, after: trail.at(-1) } }),
    render(page) {
      const items = page[name.replace("-", "_")];
      return [items.length > 0 ? render(items) : nothingFound(), (page.next || trail.length > 0) && pager(page.next)];
    },
  });

  const controls = filters.map(({ label, control }) =>
    isCheckbox(control) ? choice(control, label) : field(label, control),
  );
  const bar = form("filters", applyFilters, controls);
  let typing = 0;
  bar.addEventListener("change", applyFilters);
  bar.addEventListener("input", () => {
    clearTimeout(typing);
    typing = setTimeout(applyFilters, TYPING_PAUSE_MS);
  });
  return [bar, element];
}

/**
 * A filter whose choices are the items of another listing.
 * @param {string} name
 * @param {string} key
 * @param {AbortSignal} signal
 */
export function selectFrom(name, key, signal) {
  const select = setOptions(h("select"), [""]);
  getAll(name, { signal }).then(
    (items) => setOptions(select, ["", ...items.map((item) => item[key])]),
    // The list beside it reports the same failure.
    () => {},
  );
  return select;
}

/**
 * @param {string} label
 * @param {string} placeholder
 */
export function lookUpBox(label, placeholder) {
  const input = textInput({
    "aria-label": label,
    placeholder,
    required: true,
    pattern: ".*\\S.*",
    "data-search": true,
    class: "id",
  });
  function open() {
    const id = input.value.trim();
    location.hash = addressOf(
      id.startsWith("SG-") ? "sagas" : id.startsWith("XS-") ? "transactions" : currentAddress().section,
      id,
    );
  }
  return form("look-up", open, input, submitButton("Look up", ""));
}

// The keyboard's shortcuts, and their help.

import { addressOf } from "./address.js";
import { h } from "./dom.js";
import { refreshAll } from "./poll.js";
import { SECTIONS } from "./sections.js";
import { toggleTheme } from "./theme.js";
import { inform } from "./widgets/dialog.js";

const SECOND_KEY_MS = 2000;

/** @param {1 | -1} direction */
function focusNextRow(direction) {
  const rows = [...document.querySelectorAll("main [data-row]")].filter((row) => row.checkVisibility());
  const row = rows[rows.findIndex((row) => row.contains(document.activeElement)) + direction];
  const target = row?.querySelector("a[data-main]") ?? row;
  if (target instanceof HTMLElement) target.focus();
}

function focusSearch() {
  const field = document.querySelector("main [data-search]");
  if (field instanceof HTMLElement) field.focus();
}

/** @type {{key: string, does: string, run: () => void}[]} */
const SHORTCUTS = [
  { key: "j", does: "Next row or problem", run: () => focusNextRow(1) },
  { key: "k", does: "Previous row or problem", run: () => focusNextRow(-1) },
  { key: "/", does: "The page's input", run: focusSearch },
  { key: "r", does: "Refresh now", run: refreshAll },
  { key: "d", does: "Dark or light", run: toggleTheme },
  { key: "?", does: "This help", run: showShortcuts },
];

export function showShortcuts() {
  /** @type {(does: string, ...keys: string[]) => HTMLElement} */
  const line = (does, ...keys) =>
    h(
      "div",
      {},
      h("dt", {}, does),
      h(
        "dd",
        {},
        keys.map((key) => h("kbd", {}, key)),
      ),
    );
  inform(
    "Keyboard shortcuts",
    h(
      "div",
      { class: "shortcuts" },
      h(
        "dl",
        {},
        SECTIONS.map(({ title, key }) => line(title, "g", key)),
      ),
      h(
        "dl",
        {},
        SHORTCUTS.map(({ does, key }) => line(does, key)),
        line("Close, or leave an input", "Esc"),
        line("Run the SQL", "Ctrl", "Enter"),
        line("Read a chart", "←", "→"),
      ),
    ),
  );
}

/** @param {AbortSignal} until */
export function listenForShortcuts(until) {
  let prefixAt = -Infinity;
  /** @param {KeyboardEvent} event */
  function onKey(event) {
    if (event.ctrlKey || event.metaKey || event.altKey || document.querySelector("dialog[open]")) return;
    if (event.target instanceof Element && event.target.matches("input, textarea, select")) {
      if (event.key === "Escape") document.querySelector("main")?.focus({ preventScroll: true });
      return;
    }
    const isSecondKey = event.timeStamp - prefixAt < SECOND_KEY_MS;
    prefixAt = event.key === "g" ? event.timeStamp : -Infinity;
    if (isSecondKey) {
      const section = SECTIONS.find(({ key }) => key === event.key);
      if (section) location.hash = addressOf(section.path);
      return;
    }
    const shortcut = SHORTCUTS.find(({ key }) => key === event.key);
    if (!shortcut || (event.repeat && !"jk".includes(event.key))) return;
    event.preventDefault();
    shortcut.run();
  }
  document.addEventListener("keydown", onKey, { signal: until });
}

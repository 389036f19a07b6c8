import { h } from "../dom.js";
import { words } from "../format.js";

/** @typedef {"good" | "bad" | "warn" | "info"} Tone */

/** @type {Record<Tone, string[]>} */
const STATES = {
  good: ["up", "committed", "completed", "active", "prepared", "done", "valid", "ready", "serving"],
  bad: [
    "critical",
    "down",
    "stuck",
    "failed",
    "in_doubt",
    "abort",
    "waiting",
    "blocked",
    "missing",
    "refused",
    "silent",
    "has_duplicates",
  ],
  warn: [
    "warning",
    "recovering",
    "draining",
    "drained",
    "rolling_back",
    "compensating",
    "paused",
    "failing",
    "removed",
    "unknown",
    "queued",
    "building",
  ],
  info: ["notice", "running", "preparing", "committing", "loading", "backfilling", "busy", "rebalancing", "starting"],
};

/** @param {string} state */
export function toneOf(state) {
  return /** @type {Tone[]} */ (Object.keys(STATES)).find((tone) => STATES[tone].includes(state));
}

/**
 * @param {string} state
 * @param {Tone} [tone]
 */
export const badge = (state, tone = toneOf(state)) => h("span", { class: `badge ${tone ?? "plain"}` }, words(state));

/**
 * For a transaction, `active` and `prepared` are on the way, and not yet good.
 * @param {string} state
 */
export const transactionBadge = (state) => badge(state, ["active", "prepared"].includes(state) ? "info" : undefined);

/**
 * For a table, `pending` calls for an operator.
 * @param {string} state
 */
export const tableBadge = (state) => badge(state, state === "pending" ? "warn" : undefined);

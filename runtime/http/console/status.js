// The server's status, which the shell and the pages share.

import { asApiError, get } from "./api.js";
import { poll } from "./poll.js";

/** @import { ApiError } from "./api.js" */
/** @import { Status } from "./replies.js" */

const CLOCK_STEP_MS = 2000;

/** @type {Status} */
let latest;
/** @type {ApiError | null} */
let failure = null;
let clockOffsetMs = -Infinity;
const changes = new EventTarget();

/** @param {Status} status */
function accept(status) {
  [latest, failure] = [status, null];
  // A slow reply understates the offset, and ages would jump back. So only a clock that was set lowers it.
  const measured = Date.parse(status.now) - Date.now();
  if (measured > clockOffsetMs || measured < clockOffsetMs - CLOCK_STEP_MS) clockOffsetMs = measured;
}

export const currentStatus = () => latest;
export const isAdmin = () => latest.caller.role === "admin";

/** Ages come from the server's clock, since the browser's may be wrong. */
export const serverNow = () => Date.now() + clockOffsetMs;

/**
 * @param {Status} first
 * @param {AbortSignal} until
 */
export function followStatus(first, until) {
  accept(first);
  /** @param {AbortSignal} signal */
  async function load(signal) {
    try {
      accept(await get("admin/status", { signal }));
    } catch (error) {
      if (signal.aborted) return;
      failure = asApiError(error);
    }
    changes.dispatchEvent(new Event("change"));
  }
  poll(load, 2000, until);
}

/**
 * @param {(status: Status, failure: ApiError | null) => void} show After a failure it gets the last good status.
 * @param {AbortSignal} until
 */
export function watchStatus(show, until) {
  changes.addEventListener("change", () => show(latest, failure), { signal: until });
  show(latest, failure);
}

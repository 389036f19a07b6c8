// Read-only SQL. Values stay JSON text from end to end, so that no number is rounded.

import { ApiError, exchange, request } from "./api.js";
import { itemsOf } from "./json.js";

/** @import { JsonText } from "./json.js" */

export const MOST_ROWS = 200;
const MOST_CHARACTERS = 4_000_000;

/** A careless query should not load the shards for the hour that a stream may take. */
const TIMEOUT_MS = 30_000;

/**
 * @typedef {{sql: string, params: JsonText, shard: string}} Query
 * @typedef {{columns: string[], rows: JsonText[][], isWhole: boolean}} Rows
 * @typedef {{step: string, shard: string | null, why: string | null, sql: string | null}} PlanStep
 */

/**
 * @param {Query} query
 * @param {boolean} stream
 */
function bodyOf({ sql, params, shard }, stream) {
  const fields = JSON.stringify({ sql, shard: shard || undefined, stream, timeout_ms: TIMEOUT_MS });
  return `{"params":${params},${fields.slice(1)}`;
}

/** @param {Query} query */
export const asksOnlyForPlan = ({ sql }) => /^(?:\s|--.*\n|\/\*(?:[^*]|\*(?!\/))*\*\/)*explain\b/i.test(sql);

/**
 * @param {Query} query
 * @param {AbortSignal} signal
 * @returns {Promise<PlanStep[]>}
 */
export async function fetchPlan(query, signal) {
  const sql = asksOnlyForPlan(query) ? query.sql : `EXPLAIN ${query.sql}`;
  /** @type {{rows: [string, string | null, string | null, string | null][]}} */
  const { rows } = await request("POST", "v1/query", { signal, body: bodyOf({ ...query, sql }, false) });
  return rows.map(([step, shard, why, sql]) => ({ step, shard, why, sql }));
}

/**
 * Leaving it early closes the connection, which stops the query on the shards.
 * @param {Response} response
 */
async function* linesOf(response) {
  const reader = response.body?.pipeThrough(new TextDecoderStream()).getReader();
  if (!reader) return;
  try {
    let rest = "";
    for (let chunk = await reader.read(); !chunk.done; chunk = await reader.read()) {
      const lines = chunk.value.split("\n");
      lines[0] = rest + lines[0];
      rest = lines.pop() ?? "";
      yield* lines;
    }
    if (rest) yield rest;
  } finally {
    // The server breaks the transfer off after an error line, and that line says more than the break does.
    reader.cancel().catch(() => {});
  }
}

/** @param {Response} response */
async function readRows(response) {
  /** @type {Rows} */
  const result = { columns: [], rows: [], isWhole: false };
  let characters = 0;
  try {
    for await (const line of linesOf(response)) {
      if (line.startsWith("[")) {
        if (result.rows.length === MOST_ROWS || characters > MOST_CHARACTERS) return result;
        characters += line.length;
        result.rows.push(itemsOf(line));
        continue;
      }
      const { columns, error, done } = JSON.parse(line);
      if (error) throw new ApiError(error.code, error.message);
      if (done) return { ...result, isWhole: true };
      result.columns = columns;
    }
  } catch (error) {
    if (!(error instanceof TypeError)) throw error;
  }
  throw new ApiError("unreachable", "The result broke off before its end.");
}

/**
 * @param {Query} query
 * @param {AbortSignal} signal
 */
export const fetchRows = (query, signal) =>
  exchange("POST", "v1/query", { signal, body: bodyOf(query, true) }, readRows);

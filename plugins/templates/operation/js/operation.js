// The step, as plain JavaScript. Change `commit`, and keep `rollback` its opposite.

/**
 * Takes a statement, its parameters as a JSON array, and how many rows it must write. Gives JSON, or throws.
 * @typedef {(sql: string, params: string, expectRows: bigint) => string} Execute
 */

export const TAKE = "UPDATE stock SET quantity = quantity - $2 WHERE item = $1 AND quantity >= $2 AND $2 > 0";
export const PUT_BACK = "UPDATE stock SET quantity = quantity + $2 WHERE item = $1";

/**
 * Takes `[item, quantity]` from the stock.
 * @param {Execute} execute
 * @param {string} input
 * @returns {{ output: string, undo: Uint8Array }}
 */
export function commit(execute, input) {
  return { output: execute(TAKE, input, 1n), undo: new TextEncoder().encode(input) };
}

/**
 * @param {Execute} execute
 * @param {Uint8Array | undefined} data
 */
export function rollback(execute, data) {
  // Without data, `commit` never succeeded, so none of its SQL was applied.
  if (data !== undefined) {
    execute(PUT_BACK, new TextDecoder().decode(data), 1n);
  }
}

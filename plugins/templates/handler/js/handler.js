// The handler, as plain JavaScript.

/**
 * Takes a statement, its parameters as a JSON array, and how many rows it must write. Gives JSON, or throws.
 * @typedef {(sql: string, params: string, expectRows: bigint) => string} Execute
 */

export const ADD = "UPDATE stock SET quantity = quantity + $2 WHERE item = $1";

/**
 * Adds `[item, quantity]` to the stock.
 * @param {Execute} execute
 * @param {(message: { topic: string, key?: string, payload: string }) => void} publish
 * @param {string | undefined} key
 * @param {string} payload
 */
export function restock(execute, publish, key, payload) {
  execute(ADD, payload, 1n);
  publish({ topic: "stock.raised", key, payload });
}

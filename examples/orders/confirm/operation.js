// Records the order, as plain JavaScript.

/**
 * Takes a statement, its parameters as a JSON array, and how many rows it must write. Gives JSON, or throws.
 * @typedef {(sql: string, params: string, expectRows: bigint) => string} Execute
 */

export const INSERT = "INSERT INTO orders (id, item, quantity, charge) VALUES ($1, $2, $3, $4)";

/**
 * Gives the step's output.
 * @param {Execute} execute
 * @param {{ sagaInput: string, outputs: string }} step
 * @returns {string}
 */
export function confirm(execute, { sagaInput, outputs }) {
  const { id, item, quantity } = JSON.parse(sagaInput) ?? {};
  const charge = JSON.parse(outputs).charge?.id;
  // JSON.parse rounds a larger number, and the order would be stored under another id.
  if (!Number.isSafeInteger(id)) {
    throw { tag: "permanent", val: "the order's id must be a whole number below 2^53" };
  }
  if (typeof charge !== "string") {
    throw { tag: "permanent", val: "an earlier step named charge must give the charge's id" };
  }
  execute(INSERT, JSON.stringify([id, item, quantity, charge]), 1n);
  return JSON.stringify({ id });
}

// Works on JSON as text, because `JSON.parse` rounds big integers and drops a decimal's zeros.

/** @typedef {string} JsonText A value's source, digit for digit. */

const TOKEN = /"[^"\\]*(?:\\.[^"\\]*)*"|[[\]{}:,]|[^\s"[\]{}:,]+/g;

/** @param {JsonText} text */
const tokenize = (text) => text.match(TOKEN) ?? [];
/** @param {string} token */
const opens = (token) => token === "[" || token === "{";
/** @param {string} token */
const closes = (token) => token === "]" || token === "}";

/**
 * @param {string[]} tokens
 * @param {number} start
 */
function endOfValue(tokens, start) {
  let [end, depth] = [start, 0];
  do {
    depth += Number(opens(tokens[end])) - Number(closes(tokens[end]));
    end += 1;
  } while (depth > 0 && end < tokens.length);
  return end;
}

/**
 * Parses a reply, and leaves the fields of these names as `JsonText`, unless they are null.
 * @param {string} text
 * @param {string[]} verbatim
 */
export function parseKeeping(text, verbatim) {
  if (verbatim.length === 0) return JSON.parse(text);
  const [tokens, names] = [tokenize(text), verbatim.map((name) => JSON.stringify(name))];
  let quoted = "";
  for (let at = 0; at < tokens.length;) {
    const isKept = tokens[at - 1] === ":" && names.includes(tokens[at - 2]) && tokens[at] !== "null";
    const end = isKept ? endOfValue(tokens, at) : at + 1;
    quoted += isKept ? JSON.stringify(tokens.slice(at, end).join("")) : tokens[at];
    at = end;
  }
  return JSON.parse(quoted);
}

/**
 * @param {JsonText} array
 * @returns {JsonText[]}
 */
export function itemsOf(array) {
  const [tokens, items] = [tokenize(array), /** @type {JsonText[]} */ ([])];
  for (let at = 1; at < tokens.length - 1;) {
    const end = endOfValue(tokens, at);
    items.push(tokens.slice(at, end).join(""));
    at = end + 1;
  }
  return items;
}

/** Without a bound, the output of a deeply nested value would grow with the square of its size. */
const DEEPEST_INDENT = 32;

/** @param {JsonText} text */
export function indent(text) {
  let depth = 0;
  const newLine = () => `\n${"  ".repeat(Math.min(depth, DEEPEST_INDENT))}`;
  const spaced = tokenize(text).map((token, at, tokens) => {
    depth += Number(opens(token)) - Number(closes(token));
    if (opens(token)) return closes(tokens[at + 1]) ? token : token + newLine();
    if (closes(token)) return opens(tokens[at - 1]) ? token : newLine() + token;
    if (token === ",") return token + newLine();
    return token === ":" ? ": " : token;
  });
  return spaced.join("");
}

/**
 * @param {string} text
 * @returns {"array" | "object" | "scalar" | null} Null if it is not JSON.
 */
export function shapeOf(text) {
  try {
    const value = JSON.parse(text);
    if (Array.isArray(value)) return "array";
    return typeof value === "object" ? "object" : "scalar";
  } catch {
    return null;
  }
}

/**
 * What is typed goes out as it is, since a number that passed through JavaScript could name another row.
 * @param {string} typed
 * @param {string | string[] | null} [keyType]
 * @returns {JsonText}
 */
export function keyAsJson(typed, keyType) {
  const isJson = keyType !== "text" && ["scalar", "array"].includes(shapeOf(typed) ?? "");
  return isJson ? typed : JSON.stringify(typed);
}

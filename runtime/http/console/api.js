// Requests to the server. Paths are relative, so that they follow a proxy's prefix.

import { parseKeeping } from "./json.js";
import { token } from "./session.js";

const READ_TIMEOUT_MS = 10_000;

/** Longer than any wait of the server's own, so that its answer is the one that counts. */
const ACTION_TIMEOUT_MS = 300_000;

export class ApiError extends Error {
  /**
   * @param {string} code The server's, or `unreachable`.
   * @param {string} message
   */
  constructor(code, message) {
    super(message);
    this.code = code;
  }
}

/**
 * @typedef {object} Options
 * @property {AbortSignal} [signal]
 * @property {Record<string, string | null | undefined>} [query] Empty values are left out.
 * @property {string | Blob} [body]
 * @property {string[]} [verbatim] The fields that hold users' JSON, whose numbers must keep their digits.
 * @property {number} [timeoutMs]
 * @property {string} [token] In place of the session's.
 */

/**
 * A tag that escapes each value as one segment of a path.
 * @param {TemplateStringsArray} parts
 * @param {string[]} values
 */
export const path = (parts, ...values) => String.raw(parts, ...values.map(encodeURIComponent));

/** @param {NonNullable<Options["query"]>} query */
export function queryString(query) {
  const text = new URLSearchParams(Object.entries(query).flatMap(([name, value]) => (value ? [[name, value]] : [])));
  return text.size > 0 ? `?${text}` : "";
}

/** @param {Response} response */
async function refusalIn(response) {
  const error = (await response.json().catch(() => null))?.error;
  if (typeof error?.code === "string") return new ApiError(error.code, error.message);
  return new ApiError("unreachable", `Something other than the server answered, with status ${response.status}.`);
}

/**
 * @template T
 * @param {string} method
 * @param {string} route
 * @param {Options} options
 * @param {(response: Response) => Promise<T>} read
 */
export async function exchange(method, route, options, read) {
  const timeoutMs = options.timeoutMs ?? (method === "GET" ? READ_TIMEOUT_MS : ACTION_TIMEOUT_MS);
  const timeout = AbortSignal.timeout(timeoutMs);
  /** @type {Record<string, string>} */
  const headers = { Authorization: `Bearer ${options.token ?? token()}` };
  if (options.body) headers["Content-Type"] = options.body instanceof Blob ? "application/wasm" : "application/json";
  try {
    const response = await fetch(route + queryString(options.query ?? {}), {
      method,
      headers,
      body: options.body,
      cache: "no-store",
      redirect: "error",
      signal: options.signal ? AbortSignal.any([options.signal, timeout]) : timeout,
    });
    if (!response.ok) throw await refusalIn(response);
    return await read(response);
  } catch (error) {
    if (error instanceof ApiError || options.signal?.aborted) throw error;
    if (timeout.aborted) throw new ApiError("unreachable", `The server gave no answer in ${timeoutMs / 1000} s.`);
    if (error instanceof SyntaxError) throw new ApiError("unreachable", "Something other than the server answered.");
    throw new ApiError("unreachable", "The server cannot be reached.");
  }
}

/**
 * @param {string} method
 * @param {string} route
 * @param {Options} options
 * @returns {Promise<any>}
 */
export function request(method, route, options = {}) {
  return exchange(method, route, options, async (reply) => parseKeeping(await reply.text(), options.verbatim ?? []));
}

/**
 * @param {string} route
 * @param {Options} [options]
 */
export const get = (route, options) => request("GET", route, options);

/**
 * @param {string} route
 * @param {object} [body]
 */
export const post = (route, body) => request("POST", route, { body: body && JSON.stringify(body) });

/**
 * Every page of a listing whose size the config bounds.
 * @param {string} name
 * @param {Options} [options]
 * @returns {Promise<any[]>}
 */
export async function getAll(name, options) {
  const items = [];
  let after = null;
  do {
    const page = await get(`admin/${name}`, { ...options, query: { limit: "1000", after } });
    items.push(...page[name]);
    after = page.next;
  } while (after);
  return items;
}

/** @param {unknown} error */
export const asApiError = (error) => (error instanceof ApiError ? error : new ApiError("console", String(error)));

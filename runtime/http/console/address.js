// The console's own addresses. They are fragments, so the server has one page to serve.

import { queryString } from "./api.js";

/**
 * @param {string} section
 * @param {string} [id]
 * @param {Record<string, string | null | undefined>} [query]
 */
export function addressOf(section, id = "", query = {}) {
  return `#/${section}${id && `/${encodeURIComponent(id)}`}${queryString(query)}`;
}

/**
 * The address of a section, with one item brought into view.
 * @param {string} section
 * @param {string} key
 */
export const addressOfItem = (section, key) => addressOf(section, "", { show: key });

export function currentAddress() {
  const [, section = "", id = "", query = ""] = /^#\/([^/?]*)\/?([^?]*)\??(.*)$/.exec(location.hash) ?? [];
  try {
    return { section, id: decodeURIComponent(id), query: new URLSearchParams(query) };
  } catch {
    return { section, id, query: new URLSearchParams(query) };
  }
}

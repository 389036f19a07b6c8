// Changes only what differs, because a replaced node loses its focus, its scroll position and a click under way.

import { adoptHandlers, nodes } from "./dom.js";

/** The user sets these, so a refresh knows nothing of them. */
const KEPT_ATTRIBUTES = ["open", "aria-busy", "data-sought"];

/**
 * Keyed nodes match by their key, and others by their place among siblings of their kind.
 * @param {Node[]} siblings
 */
function identify(siblings) {
  /** @type {Map<string, number>} */
  const seen = new Map();
  return siblings.map((node) => {
    const kind = `${node.nodeName} ${node instanceof Element ? (node.getAttribute("data-key") ?? "") : ""}`;
    const place = seen.get(kind) ?? 0;
    seen.set(kind, place + 1);
    return /** @type {const} */ ([`${place} ${kind}`, node]);
  });
}

/**
 * @param {Node} kept
 * @param {Node} fresh
 */
function update(kept, fresh) {
  if (!(kept instanceof Element && fresh instanceof Element)) {
    if (kept.nodeValue !== fresh.nodeValue) kept.nodeValue = fresh.nodeValue;
    return;
  }
  for (const name of kept.getAttributeNames()) {
    if (!fresh.hasAttribute(name) && !KEPT_ATTRIBUTES.includes(name)) kept.removeAttribute(name);
  }
  for (const { name, value } of fresh.attributes) {
    if (kept.getAttribute(name) !== value) kept.setAttribute(name, value);
  }
  adoptHandlers(kept, fresh);
  patch(kept, [...fresh.childNodes]);
}

/**
 * @param {Element} parent
 * @param {import("./dom.js").Child} content
 */
export function patch(parent, content) {
  const old = new Map(identify([...parent.childNodes]));
  const wanted = identify(nodes(content)).map(([identity, fresh]) => {
    const kept = old.get(identity);
    old.delete(identity);
    if (kept) update(kept, fresh);
    return kept ?? fresh;
  });
  for (const gone of old.values()) parent.removeChild(gone);

  let next = parent.firstChild;
  for (const node of wanted) {
    // Moving a node blurs it, so the others move around the one that has the focus.
    if (node === next || (node.parentNode === parent && node.contains(document.activeElement))) next = node.nextSibling;
    else parent.insertBefore(node, next);
  }
}

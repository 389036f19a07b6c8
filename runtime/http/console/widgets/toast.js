import { h } from "../dom.js";
import { icon } from "./icon.js";

const [SHOWN_MS, MOST_SHOWN] = [6000, 3];

export const toasts = h("div", { class: "toasts", role: "status" });

/**
 * @param {import("./badge.js").Tone} tone A failure stays until it is dismissed.
 * @param {import("../dom.js").Child} message
 */
export function toast(tone, message) {
  const dismiss = { type: "button", class: "icon-button", "aria-label": "Dismiss", onclick: () => shown.remove() };
  /** @type {HTMLElement} */
  const shown = h(
    "div",
    { class: `toast ${tone}` },
    icon(tone),
    h("p", {}, message),
    h("button", dismiss, icon("close")),
  );
  toasts.append(shown);
  if (toasts.childElementCount > MOST_SHOWN) toasts.firstElementChild?.remove();
  if (tone !== "bad") setTimeout(() => shown.remove(), SHOWN_MS);
}

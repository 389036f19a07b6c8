import { asApiError } from "../api.js";
import { h } from "../dom.js";
import { isAdmin } from "../status.js";
import { icon } from "./icon.js";
import { explain } from "./notes.js";
import { toast } from "./toast.js";

export const NEEDS_ADMIN = "This needs the role admin, and your token has the role viewer.";

/**
 * Ignores further presses meanwhile. It does not disable the element, since that would drop the focus.
 * @param {Element} element
 * @param {() => unknown} work
 */
export async function whileBusy(element, work) {
  if (element.hasAttribute("aria-busy")) return;
  element.setAttribute("aria-busy", "true");
  try {
    await work();
  } catch (error) {
    toast("bad", explain(asApiError(error)));
  } finally {
    element.removeAttribute("aria-busy");
  }
}

/**
 * @param {string} label
 * @param {() => unknown} run
 * @param {{style?: "primary" | "danger", refusal?: string | false}} options A `refusal` disables it, and says why.
 */
export function button(label, run, { style, refusal } = {}) {
  /** @param {{currentTarget: Element}} event */
  const onclick = ({ currentTarget }) => (refusal ? toast("info", refusal) : whileBusy(currentTarget, run));
  // The key keeps a refresh from turning a focused button into another action.
  const attributes = { type: "button", class: `button ${style ?? ""}`, "data-key": label, onclick };
  return h("button", { ...attributes, "aria-disabled": Boolean(refusal) && "true", title: refusal }, label);
}

/** @type {typeof button} */
export function adminButton(label, run, options = {}) {
  return button(label, run, isAdmin() ? options : { ...options, refusal: NEEDS_ADMIN });
}

/**
 * @param {import("./icon.js").IconName} name
 * @param {string} label
 * @param {() => void} onclick
 */
export function iconButton(name, label, onclick) {
  return h("button", { type: "button", class: "icon-button", "aria-label": label, title: label, onclick }, icon(name));
}

/** @param {import("../dom.js").Children} buttons */
export const buttonRow = (...buttons) => h("div", { class: "buttons" }, buttons);

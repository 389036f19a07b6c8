import { h } from "../dom.js";
import { words } from "../format.js";
import { patch } from "../patch.js";
import { whileBusy } from "./button.js";

/** @import { Attributes, Child, Children } from "../dom.js" */

/**
 * @param {string} style
 * @param {() => unknown} submit
 * @param {Children} content
 */
export function form(style, submit, ...content) {
  /** @param {SubmitEvent & {currentTarget: Element}} event */
  function onsubmit(event) {
    event.preventDefault();
    void whileBusy(event.currentTarget, submit);
  }
  return h("form", { class: style, onsubmit }, content);
}

/**
 * @param {string} label
 * @param {string} [style]
 */
export const submitButton = (label, style = "primary") =>
  h("button", { class: `button ${style}`, type: "submit" }, label);

/** @param {Attributes} attributes */
export function textInput(attributes = {}) {
  return h("input", { type: "text", autocomplete: "off", autocapitalize: "off", spellcheck: "false", ...attributes });
}

let fields = 0;

/**
 * @param {string} label
 * @param {HTMLElement} control
 * @param {Child} [hint]
 */
export function field(label, control, hint) {
  control.id = `field-${++fields}`;
  if (hint) control.setAttribute("aria-describedby", `${control.id}-hint`);
  const below = hint && h("small", { id: `${control.id}-hint` }, hint);
  return h("div", { class: "field" }, h("label", { for: control.id }, label), control, below);
}

/**
 * @param {HTMLInputElement} input A checkbox or a radio button.
 * @param {Child} label
 */
export const choice = (input, label) => h("label", { class: "choice" }, input, h("span", {}, label));

/**
 * Keeps the chosen value, even if it is not among the new ones.
 * @param {HTMLSelectElement} select
 * @param {string[]} values The empty one stands for any.
 * @param {{chosen?: string, label?: (value: string) => string}} options
 */
export function setOptions(select, values, { chosen = select.value, label = String } = {}) {
  const all = [...new Set(chosen ? [...values, chosen] : values)];
  patch(
    select,
    all.map((value) => h("option", { value, "data-key": value }, value ? label(value) : "Any")),
  );
  if (chosen) select.value = chosen;
  return select;
}

/** @param {string[]} states */
export const stateSelect = (states) => setOptions(h("select"), ["", ...states], { label: words });

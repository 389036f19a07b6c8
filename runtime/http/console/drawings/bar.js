import { svg } from "../dom.js";
import { percent } from "./scale.js";

/**
 * It is hidden from screen readers, so its number must stand beside it.
 * @param {number} value
 * @param {number} most
 * @param {import("../widgets/badge.js").Tone} [tone]
 */
export function bar(value, most, tone = "info") {
  const filled = svg("rect", { height: "100%", width: percent(most > 0 ? Math.min(value / most, 1) : 0) });
  return svg("svg", { class: `bar ${tone}`, "aria-hidden": "true" }, filled);
}

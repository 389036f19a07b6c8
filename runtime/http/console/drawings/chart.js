// A line chart of one sample a second, which a pointer or the arrow keys can read.

import { h, svg } from "../dom.js";
import { clock } from "../format.js";
import { percent } from "./scale.js";

/** @import { Sample } from "../replies.js" */

/**
 * @typedef {{name: string, style: string, value: (sample: Sample) => number | null}} Series
 * @typedef {object} Chart
 * @property {string} title
 * @property {string} unit
 * @property {Series[]} series
 * @property {(value: number) => string} format
 * @property {string} idle What to say if there is nothing to draw.
 */

const [GRID_STEPS, TIME_LABELS] = [4, 4];

/** @param {number} highest */
function gridStep(highest) {
  const least = Math.max(highest / GRID_STEPS, 1);
  const power = 10 ** Math.floor(Math.log10(least));
  const steps = [1, 1.5, 2, 2.5, 3, 4, 5, 7.5].map((factor) => factor * power);
  return steps.find((step) => Number.isInteger(step) && step >= least) ?? 10 * power;
}

/**
 * @param {string} style
 * @param {(number | null)[]} values A null breaks the line.
 * @param {number} top
 */
function line(style, values, top) {
  const has = (/** @type {number} */ at) => typeof values[at] === "number";
  let [strokes, dots] = ["", ""];
  for (const [at, value] of values.entries()) {
    if (value === null) continue;
    const point = `${at} ${(100 - (100 * value) / top).toFixed(2)}`;
    strokes += `${has(at - 1) ? "L" : "M"}${point}`;
    // A lone sample makes no line. A stroke of no length shows as a dot, and unlike a circle it is not stretched.
    if (!has(at - 1) && !has(at + 1)) dots += `M${point}h0`;
  }
  return [svg("path", { class: `line ${style}`, d: strokes }), svg("path", { class: `line lone ${style}`, d: dots })];
}

/**
 * @param {Chart} chart
 * @param {Sample[]} samples
 * @param {string | null} cursor The time of the sample that is being read.
 * @param {(cursor: string | null) => void} moveCursor
 */
export function lineChart({ title, unit, series, format, idle }, samples, cursor, moveCursor) {
  const lines = series.map(({ value }) => samples.map(value));
  const highest = Math.max(0, ...lines.flat().map((value) => value ?? 0));
  const step = gridStep(highest);
  const [top, last] = [step * GRID_STEPS, samples.length - 1];
  const pointed = samples.findIndex(({ at }) => at === cursor);
  const read = pointed < 0 ? last : pointed;
  /** @param {number} at */
  const x = (at) => percent(at / (last || 1));
  /** @param {number} at */
  const pointAt = (at) => moveCursor(samples[Math.max(0, Math.min(last, at))]?.at ?? null);

  const grid = Array.from({ length: GRID_STEPS + 1 }, (_, at) => {
    const y = percent(1 - at / GRID_STEPS);
    const label = svg("text", { x: -8, y, dy: "0.35em", "text-anchor": "end" }, at === 0 ? "0" : format(at * step));
    return [svg("line", { class: "grid", x2: "100%", y1: y, y2: y }), label];
  });
  const labelled = new Set(
    Array.from({ length: last < 0 ? 0 : TIME_LABELS }, (_, at) => Math.round((last * at) / (TIME_LABELS - 1))),
  );
  const times = [...labelled].map((at) => {
    const anchor = at === 0 ? "start" : at === last ? "end" : "middle";
    return svg("text", { x: x(at), y: "100%", dy: 18, "text-anchor": anchor }, clock(samples[at].at));
  });
  const paths = series.map(({ style }, at) => line(style, lines[at], top)).reverse();
  const dots = series.map(({ style }, at) => {
    const value = lines[at][read] ?? null;
    return value !== null && svg("circle", { class: style, cx: x(read), cy: percent(1 - value / top), r: 3.5 });
  });
  const legend = series.map(({ name, style }, at) => {
    const value = lines[at][read] ?? null;
    return h("div", { class: style }, h("dt", {}, name), h("dd", {}, value === null ? "–" : format(value)));
  });

  /** @param {PointerEvent & {currentTarget: Element}} event */
  function onpointermove({ currentTarget, clientX }) {
    const { left, width } = currentTarget.getBoundingClientRect();
    pointAt(Math.round(((clientX - left) / width) * last));
  }
  /** @param {KeyboardEvent} event */
  function onkeydown(event) {
    const target = { ArrowLeft: read - 1, ArrowRight: read + 1, Home: 0, End: last }[event.key];
    if (event.key === "Escape") moveCursor(null);
    if (target === undefined) return;
    event.preventDefault();
    pointAt(target);
  }
  const leave = () => cursor !== null && moveCursor(null);
  const label = `${title}, ${unit}. The highest value is ${format(highest)}. The arrow keys read each second.`;
  const plot = h(
    "div",
    {
      class: "plot",
      role: "img",
      "aria-label": label,
      tabindex: 0,
      onpointermove,
      onkeydown,
      onpointerleave: leave,
      onblur: leave,
    },
    svg(
      "svg",
      {},
      svg("g", {}, grid, times),
      svg("svg", { viewBox: `0 0 ${Math.max(last, 1)} 100`, preserveAspectRatio: "none" }, paths),
      highest === 0 && svg("text", { class: "idle", x: "50%", y: "40%", "text-anchor": "middle" }, idle),
      pointed >= 0 && [svg("line", { class: "cursor", x1: x(read), x2: x(read), y2: "100%" }), dots],
    ),
  );
  const when = pointed < 0 ? unit : `at ${clock(samples[read].at)} UTC`;
  const values = h("dl", { class: "legend", "aria-live": pointed < 0 ? "off" : "polite" }, legend);
  return h(
    "figure",
    { class: "chart", "aria-label": title },
    h("figcaption", {}, h("div", {}, h("h3", {}, title), h("p", {}, when)), values),
    plot,
  );
}

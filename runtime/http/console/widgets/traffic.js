import { get } from "../api.js";
import { h } from "../dom.js";
import { lineChart } from "../drawings/chart.js";
import { count, duration } from "../format.js";
import { patch } from "../patch.js";
import { watchStatus } from "../status.js";
import { setOptions } from "./form.js";
import { live } from "./live.js";
import { panel } from "./panel.js";

/** @type {import("../drawings/chart.js").Chart[]} */
const CHARTS = [
  {
    title: "Throughput",
    unit: "per second",
    format: count,
    idle: "No traffic",
    series: [
      { name: "Committed", style: "first", value: (sample) => sample.committed },
      { name: "Rolled back", style: "second", value: (sample) => sample.rolled_back },
      { name: "Queries", style: "third", value: (sample) => sample.queries },
    ],
  },
  {
    title: "Latency",
    unit: "of transactions",
    format: duration,
    idle: "No transaction has ended",
    series: [
      { name: "p50", style: "first", value: (sample) => sample.p50_ms },
      { name: "p99", style: "second", value: (sample) => sample.p99_ms },
    ],
  },
];

/** @param {AbortSignal} until */
export function trafficPanel(until) {
  const label = (/** @type {string} */ seconds) =>
    seconds === "60" ? "Last minute" : `Last ${Number(seconds) / 60} minutes`;
  const range = setOptions(
    h("select", { "aria-label": "Time range", onchange: () => restart() }),
    ["60", "300", "900"],
    { label },
  );
  /** @type {string | null} */
  let cursor = null;

  /** @param {string | null} at */
  function moveCursor(at) {
    if (at === cursor) return;
    cursor = at;
    redraw();
  }

  const { element, restart, redraw } = live(until, {
    everyMs: 1000,
    load: (signal) => get("admin/traffic", { signal, query: { seconds: range.value } }),
    render: ({ samples }) =>
      h(
        "div",
        { class: "charts" },
        CHARTS.map((chart) => lineChart(chart, samples, cursor, moveCursor)),
      ),
  });
  const whose = h("span");
  watchStatus(
    ({ node }) => patch(whose, node !== undefined && `These figures are this node's alone: node ${node}.`),
    until,
  );
  return panel({ title: "Traffic", summary: whose, tools: range }, element);
}

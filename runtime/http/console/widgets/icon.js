import { svg } from "../dom.js";

const RING = "M10 2.5a7.5 7.5 0 1 0 0 15 7.5 7.5 0 0 0 0-15z";

const PATHS = {
  pulse: "M2 10.5h3.5L8 4l4 12 2.5-5.5H18",
  swap: "M3 6.5h13M13 3l3.5 3.5L13 10M17 13.5H4M7 10l-3.5 3.5L7 17",
  steps: "M2.5 16.5h5v-4.5h5V7.5h5V3",
  letter: "M2.5 4.5h15v11h-15zM2.5 5.5l7.5 5.5 7.5-5.5",
  database: "M3.5 5c0-3.3 13-3.3 13 0s-13 3.3-13 0v10c0 3.3 13 3.3 13 0V5M3.5 10c0 3.3 13 3.3 13 0",
  grid: "M2.5 3.5h15v13h-15zM2.5 8h15M2.5 12.3h15M8 8v8.5",
  plug: "M7 2.5V6M13 2.5V6M4.5 6h11v3a5.5 5.5 0 0 1-11 0zM10 14.5V18",
  prompt: "m3.5 5 5 5-5 5M10.5 15.5h6",
  list: "M7 5h10M7 10h10M7 15h10M3.2 5h.1M3.2 10h.1M3.2 15h.1",
  sliders: "M3 6h14M3 14h14M7.5 3.5v5M12.5 11.5v5",
  contrast: `${RING}v15M10 6h4M10 8.7h6M10 11.3h6M10 14h4`,
  help: `${RING}M7.8 8a2.2 2.2 0 1 1 3.2 2c-.7.4-1 .7-1 1.4M10 14v.1`,
  exit: "M8 3.5H3.5v13H8M8 10h9M13.5 6.5 17 10l-3.5 3.5",
  close: "m5 5 10 10M15 5 5 15",
  good: `${RING}M6.7 10.3 9 12.6l4.3-5`,
  bad: "M7 2.5h6L17.5 7v6L13 17.5H7L2.5 13V7zM10 6.3v4.4M10 13.6v.1",
  warn: "M10 2.8 18 16.7H2zM10 8v3.8M10 14.2v.1",
  info: `${RING}M10 9.3v4.5M10 6.4v.1`,
};

/** @typedef {keyof typeof PATHS} IconName */

/** @param {IconName} name */
export function icon(name) {
  return svg("svg", { class: "icon", viewBox: "0 0 20 20", "aria-hidden": "true" }, svg("path", { d: PATHS[name] }));
}

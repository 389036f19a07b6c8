import { svg } from "../dom.js";
import { duration, words } from "../format.js";
import { badge } from "../widgets/badge.js";
import { lanes } from "./lanes.js";
import { compress, percent } from "./scale.js";

/** @import { Moment, TransactionDetail } from "../replies.js" */
/** @typedef {Moment & {x: number}} Placed */

/** @type {Record<string, string>} */
const TONES = {
  prepared: "info",
  decided: "good",
  committed: "good",
  recovered: "good",
  failed: "bad",
  refused: "bad",
  in_doubt: "bad",
  deferred: "warn",
};

/** @type {Record<string, string>} What a branch does after each event. After any other it has ended. */
const SPANS = { began: "working", prepared: "holding", deferred: "deferred", in_doubt: "deferred" };

/** @type {Record<string, string>} */
const PHASES = { refused: "prepared", rolled_back: "committed" };

/**
 * Shards run each phase side by side, so its events share a column. That leaves room for labels with any number of shards.
 * @param {Moment[]} moments
 * @returns {Placed[]}
 */
function place(moments) {
  /** @param {Moment} moment */
  const phase = ({ event }) => PHASES[event] ?? event;
  /** @type {Moment[][]} */
  const columns = [];
  for (const moment of moments) {
    const column = columns.at(-1);
    if (column && phase(column[0]) === phase(moment) && column.every(({ shard }) => shard !== moment.shard)) {
      column.push(moment);
    } else columns.push([moment]);
  }
  const starts = compress(columns.map(([first]) => first.after_ms));
  return columns.flatMap((column, at) => column.map((moment) => ({ ...moment, x: starts[at] })));
}

/** @param {Placed} moment */
function marker({ x, event, after_ms: after }) {
  const at = { x: percent(x), y: "50%", "text-anchor": "middle" };
  return svg(
    "g",
    { class: `marker ${TONES[event] ?? "plain"}` },
    svg("circle", { cx: at.x, cy: at.y, r: 6 }),
    svg("text", { ...at, dy: -12, class: "event" }, words(event)),
    svg("text", { ...at, dy: 21 }, duration(after)),
  );
}

/**
 * @param {string | undefined} style
 * @param {number} from
 * @param {number} to
 */
const span = (style, from, to) =>
  style && svg("line", { class: `span ${style}`, x1: percent(from), x2: percent(to), y1: "50%", y2: "50%" });

/**
 * @param {TransactionDetail} transaction
 * @param {number | null} runningMs How long it has been going on, if it has not ended everywhere.
 */
export function transactionTimeline({ timeline, shards, votes }, runningMs) {
  const placed = place(runningMs === null ? timeline : [...timeline, { event: "now", after_ms: runningMs }]);
  const own = placed.filter(({ shard }) => !shard);
  const decided = own.find(({ event }) => event === "decided");
  const decision = () =>
    decided && svg("line", { class: "decision", x1: percent(decided.x), x2: percent(decided.x), y2: "100%" });

  /** @param {string} shard */
  function lane(shard) {
    const moments = placed.filter((moment) => moment.shard === shard);
    // A branch that only read has no events, and is released when the statements are done.
    const released = votes[shard] === "read_only" ? own.find(({ event }) => event === "executed") : undefined;
    const spans = [{ event: "began", x: 0 }, ...moments].map(({ event, x }, at) =>
      span(SPANS[event], x, moments[at]?.x ?? released?.x ?? 1),
    );
    const vote = votes[shard] && badge(votes[shard]);
    return { name: shard, badge: vote && ["vote ", vote], marks: [decision(), spans, moments.map(marker)] };
  }

  const named = new Set([...shards, ...timeline.flatMap(({ shard }) => shard ?? [])]);
  const coordinator = {
    name: "Coordinator",
    badge: null,
    marks: [span("working", 0, own.at(-1)?.x ?? 0), own.map(marker)],
  };
  return lanes([coordinator, ...[...named].map(lane)], {
    working: "Working",
    holding: "Prepared, holding its locks",
    deferred: "Left to recovery",
  });
}

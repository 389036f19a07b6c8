import { svg } from "../dom.js";
import { duration } from "../format.js";
import { badge } from "../widgets/badge.js";
import { lanes } from "./lanes.js";
import { compress, percent } from "./scale.js";

/** @import { Attempt, SagaDetail } from "../replies.js" */

/** A label needs about this share of the track. */
const LABEL_SHARE = 0.1;

/** @param {SagaDetail} saga */
export function sagaTimeline({ steps, started_at: startedAt }) {
  /** @param {Attempt} attempt */
  function interval({ started_at: at, duration_ms: took }) {
    const start = Date.parse(at) - Date.parse(startedAt);
    return [start, start + took];
  }
  const times = [...new Set(steps.flatMap(({ attempts }) => attempts.flatMap(interval)))].sort((a, b) => a - b);
  const places = new Map(compress(times).map((place, at) => [times[at], place]));

  /** @param {Attempt[]} attempts */
  function marks(attempts) {
    let labelledAt = -Infinity;
    return attempts.map((attempt) => {
      const { direction, number, error } = attempt;
      const [start, end] = interval(attempt);
      const [from, to] = [places.get(start) ?? 0, places.get(end) ?? 0];
      const hasRoom = from - labelledAt >= LABEL_SHARE;
      if (hasRoom) labelledAt = from;
      const at = { x: percent(from), y: "50%", dx: -4 };
      const style = error ? "attempt-failed" : `attempt-${direction}`;
      return svg(
        "g",
        { class: "marker" },
        svg("title", {}, `${direction} ${number}: ${error?.code ?? "succeeded"} in ${duration(attempt.duration_ms)}`),
        svg("line", { class: `span attempt ${style}`, x1: at.x, x2: percent(to), y1: "50%", y2: "50%" }),
        hasRoom && svg("text", { ...at, dy: -12, class: "event" }, number > 1 ? `${direction} ${number}` : direction),
        hasRoom && svg("text", { ...at, dy: 21 }, `+${duration(start)}`),
      );
    });
  }

  return lanes(
    steps.map(({ name, state, attempts }) => ({ name, badge: badge(state), marks: marks(attempts) })),
    { "attempt-commit": "Committed", "attempt-rollback": "Compensated", "attempt-failed": "Failed" },
  );
}

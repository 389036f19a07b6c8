import { cancelSaga, pauseSaga, resolveStep, resumeSaga, retrySaga } from "../actions/saga.js";
import { get, path } from "../api.js";
import { h } from "../dom.js";
import { sagaTimeline } from "../drawings/saga-timeline.js";
import { age, counted, duration, shortDigest } from "../format.js";
import { isAdmin } from "../status.js";
import { badge } from "../widgets/badge.js";
import { adminButton, buttonRow } from "../widgets/button.js";
import { live } from "../widgets/live.js";
import { explain, faultLine, note } from "../widgets/notes.js";
import { detailHeader, facts, padded, panel, summaryBar } from "../widgets/panel.js";
import { table } from "../widgets/table.js";
import { folded, instant, jsonBlock, lasted, msSince, muted, nothing, textBlock } from "../widgets/values.js";

/** @import { Attempt, SagaAction, SagaDetail, Step } from "../replies.js" */

/** @param {SagaDetail} saga */
function fittingActions({ id, state, error, steps, finished_at: end }) {
  if (end) return [];
  const canRetry = state === "stuck" || (state !== "paused" && steps.some((step) => step.retry_at));
  return [
    canRetry && adminButton("Retry…", () => retrySaga(id), { style: "primary" }),
    state === "paused"
      ? adminButton("Resume…", () => resumeSaga(id), { style: "primary" })
      : adminButton("Pause…", () => pauseSaga(id)),
    !error && adminButton("Cancel…", () => cancelSaga(id), { style: "danger" }),
  ];
}

/**
 * @param {string} id
 * @param {string} step
 */
const resolveButton = (id, step) => adminButton("Resolve…", () => resolveStep(id, step), { style: "danger" });

/** @param {SagaDetail} saga */
function diagnosis({ id, stuck, error }) {
  const remedy = h("p", {}, "Mend the cause and retry. Or undo the step yourself, and resolve it.");
  return [
    stuck &&
      note(
        "bad",
        `The step ${stuck.step} cannot be compensated`,
        [h("p", {}, explain(stuck)), remedy],
        stuck.step && resolveButton(id, stuck.step),
      ),
    error && note("warn", error.step ? `It turned back at the step ${error.step}` : "It turned back", explain(error)),
  ];
}

/** @param {Attempt[]} attempts */
function attemptTable(attempts) {
  return table(attempts, (attempt) => `${attempt.direction} ${attempt.started_at}`, [
    { title: "Attempt", cell: ({ direction, number }) => `${direction} ${number}` },
    { title: "Started", cell: (attempt) => instant(attempt.started_at) },
    { title: "Duration", style: "number", cell: (attempt) => duration(attempt.duration_ms) },
    { title: "Result", style: "wide", cell: ({ error }) => faultLine(error) || badge("done") },
  ]);
}

/**
 * @param {SagaDetail} saga
 * @param {Step} step
 */
function stepCard(
  { id, versions },
  { name, operation, stage, state, error, attempts, input, output, rollback_data: undo, retry_at: retryAt },
) {
  const digest = versions[operation]?.digest;
  const about = [
    `stage ${stage}`,
    digest ? `${operation} ${shortDigest(digest)}` : operation,
    retryAt && `next try in ${age(-msSince(retryAt))}`,
  ];
  const attemptList = attempts.length > 0 && folded(counted(attempts.length, "attempt"), attemptTable(attempts));
  if (attemptList) attemptList.dataset.key = "attempts";
  return h(
    "article",
    { class: "card", "aria-label": name, "data-key": name, "data-row": true, tabindex: -1 },
    h(
      "div",
      { class: "card-head" },
      h("h3", {}, name),
      badge(state),
      muted(about.filter(Boolean).join(" · ")),
      buttonRow((state === "stuck" || state === "compensating") && resolveButton(id, name)),
    ),
    faultLine(error),
    h(
      "div",
      { class: "folds" },
      attemptList,
      input && folded("Input", jsonBlock(input)),
      output && folded("Output", jsonBlock(output)),
      undo && folded("Rollback data, in base64", textBlock(undo)),
    ),
  );
}

/** @param {SagaAction[]} actions */
function actionTable(actions) {
  return table(actions, ({ at }) => at, [
    { title: "Time", cell: ({ at }) => instant(at) },
    { title: "Action", cell: ({ action, step }) => [h("strong", {}, action), step && ` ${step}`] },
    { title: "Reason", style: "wide", cell: ({ reason }) => reason ?? nothing() },
  ]);
}

/** @param {SagaDetail} saga */
function details(saga) {
  const { state, type, steps, input, actions, deadline, error, started_at: start, finished_at: end } = saga;
  const timesOut = state === "running" && !error && deadline && instant(deadline);
  const summary = {
    State: badge(state),
    Type: type,
    Started: instant(start),
    Finished: end && instant(end),
    Duration: duration(lasted(saga)),
    "Times out": timesOut,
  };
  return [
    summaryBar(facts(summary), fittingActions(saga)),
    diagnosis(saga),
    panel({ title: "Timeline" }, sagaTimeline(saga)),
    panel(
      { title: "Steps", summary: !isAdmin() && "A viewer sees no inputs, outputs or rollback data." },
      steps.map((step) => stepCard(saga, step)),
    ),
    input && panel({ title: "Input" }, padded(jsonBlock(input))),
    actions.length > 0 && panel({ title: "What operators did" }, actionTable(actions)),
  ];
}

/**
 * @param {AbortSignal} until
 * @param {string} id
 */
export function sagaPage(until, id) {
  const { element } = live(until, {
    everyMs: 1000,
    load: (signal) => get(path`admin/sagas/${id}`, { signal, verbatim: ["input", "output"] }),
    render: details,
    notFound: () =>
      note(
        "warn",
        "There is no saga with this id",
        "One that has ended is purged after a while. An unfinished one never is.",
      ),
  });
  return [detailHeader("sagas", "Sagas", id), element];
}

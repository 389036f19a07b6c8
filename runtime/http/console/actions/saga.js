import { path, post } from "../api.js";
import { h } from "../dom.js";
import { ask } from "../widgets/dialog.js";
import { choice } from "../widgets/form.js";

/**
 * @param {string} id
 * @param {string} action
 * @param {object} body
 */
async function act(id, action, body) {
  const { state } = await post(path`admin/sagas/${id}/${action}`, body);
  return `Done. The saga's state is now ${state}.`;
}

/**
 * @param {string} id
 * @param {"resume" | "retry"} action
 * @param {{title: string, effect: string, verb: string}} wording
 */
function goOn(id, action, wording) {
  const upgrade = h("input", { type: "checkbox" });
  ask({
    ...wording,
    subject: id,
    fields: choice(
      upgrade,
      "Upgrade its steps to the plugins' active versions. They must be able to read the old rollback data.",
    ),
    run: (body) => act(id, action, { ...body, upgrade: upgrade.checked }),
  });
}

/** @param {string} id */
export function retrySaga(id) {
  const effect =
    "A step that waits to be tried again runs now, and a stuck one gets a new set of attempts. Mend the cause first.";
  goOn(id, "retry", { title: "Retry this saga?", effect, verb: "Retry saga" });
}

/** @param {string} id */
export function resumeSaga(id) {
  goOn(id, "resume", {
    title: "Resume this saga?",
    effect: "It goes on from where it was paused.",
    verb: "Resume saga",
  });
}

/** @param {string} id */
export function pauseSaga(id) {
  ask({
    title: "Pause this saga?",
    subject: id,
    effect:
      "It starts no further attempt until you resume it. Attempts that are running go on, and its timeout stands still.",
    verb: "Pause saga",
    run: (body) => act(id, "pause", body),
  });
}

/** @param {string} id */
export function cancelSaga(id) {
  ask({
    title: "Cancel this saga?",
    subject: id,
    effect:
      "It turns back, and the steps that have committed are compensated. A step with no compensation keeps its effect. The saga never goes forwards again.",
    verb: "Cancel saga",
    isDestructive: true,
    run: (body) => act(id, "cancel", body),
  });
}

/**
 * @param {string} id
 * @param {string} step
 */
export function resolveStep(id, step) {
  ask({
    title: `Resolve the step ${step}?`,
    subject: id,
    effect: [
      h(
        "p",
        {},
        "Its compensation is marked as done ",
        h("strong", {}, "without being run"),
        ", and the saga goes on to undo the other steps.",
      ),
      h(
        "p",
        {},
        "Whatever the step did stays in effect, unless you have undone it yourself. This cannot be taken back.",
      ),
    ],
    needsReason: true,
    verb: "Resolve step",
    isDestructive: true,
    run: (body) => act(id, "resolve", { ...body, step }),
  });
}

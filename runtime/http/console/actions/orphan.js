import { path, post } from "../api.js";
import { h } from "../dom.js";
import { age } from "../format.js";
import { ask } from "../widgets/dialog.js";
import { choice } from "../widgets/form.js";
import { note } from "../widgets/notes.js";
import { facts } from "../widgets/panel.js";

/** @import { Orphan } from "../replies.js" */

/** @param {Orphan} orphan */
function evidence({ outcome, committed_on: committedOn }) {
  if (committedOn.length > 0) {
    return note("info", `It has committed on ${committedOn.join(", ")}`, "So it can only be committed.");
  }
  if (outcome) return note("info", `The log allows only a ${outcome}`, "The other outcome would contradict it.");
  const advice =
    "No shard shows that it committed, but that proves nothing. Look it up in its own log, or in your records.";
  return note("warn", "Its outcome is not known here", advice);
}

/** @param {Orphan} orphan */
export function resolveOrphan(orphan) {
  // Neither is chosen in advance, so that the outcome is never an accident.
  const [commit, rollback] = ["commit", "rollback"].map((value) => {
    const disabled = orphan.outcome !== null && orphan.outcome !== value;
    return h("input", { type: "radio", name: "outcome", value, required: true, disabled });
  });
  ask({
    title: "Force an outcome for this orphan?",
    subject: orphan.id,
    effect: [
      h(
        "p",
        {},
        "Its prepared branches end, and free their locks. ",
        h("strong", {}, "The wrong outcome leaves half a transaction"),
        ", and cannot be taken back.",
      ),
      facts({ "Prepared on": orphan.shards.join(", "), "Prepared for": age(orphan.age_ms), "Its log": orphan.log_id }),
      evidence(orphan),
    ],
    fields: [
      h(
        "fieldset",
        {},
        h("legend", {}, "Outcome"),
        choice(commit, [h("strong", {}, "Commit"), ": its writes take effect."]),
        choice(rollback, [h("strong", {}, "Roll back"), ": its writes are discarded."]),
      ),
      choice(
        h("input", { type: "checkbox", required: true }),
        "The server that began it is gone, and will not finish it.",
      ),
    ],
    needsReason: true,
    verb: "Force outcome",
    isDestructive: true,
    async run(body) {
      const outcome = commit.checked ? commit.value : rollback.value;
      const { shards } = await post(path`admin/orphans/${orphan.id}/resolve`, { ...body, outcome });
      return `The orphan has ${commit.checked ? "committed" : "rolled back"} on ${shards.join(", ")}.`;
    },
  });
}

import { h } from "../dom.js";
import { badge } from "../widgets/badge.js";
import { textInput } from "../widgets/form.js";
import { listing } from "../widgets/listing.js";
import { empty } from "../widgets/notes.js";
import { pageHeader } from "../widgets/panel.js";
import { table } from "../widgets/table.js";
import { instant, nothing, secondLine } from "../widgets/values.js";

/** @import { AuditEntry } from "../replies.js" */

/** @param {AuditEntry} entry */
function what({ action, request, detail }) {
  return [h("strong", {}, action), secondLine(h("span", { class: "id" }, request)), secondLine(detail)];
}

/** @param {AuditEntry[]} entries */
function entryTable(entries) {
  return table(entries, ({ id }) => id, [
    { title: "Time", cell: ({ at }) => instant(at) },
    { title: "Token", cell: ({ token }) => token },
    { title: "Action", style: "wide", cell: what },
    { title: "Reason", style: "wide", cell: ({ reason }) => reason ?? nothing() },
    { title: "Outcome", cell: ({ outcome, error }) => [badge(outcome), secondLine(error && h("code", {}, error))] },
  ]);
}

/** @param {AbortSignal} until */
export function auditPage(until) {
  const list = listing(until, {
    name: "audit",
    filters: [
      {
        name: "action",
        label: "Action",
        control: textInput({ placeholder: "Such as drain_shard", "data-search": true }),
      },
      { name: "token", label: "Token", control: textInput({ placeholder: "A token's name" }) },
    ],
    render: entryTable,
    none: () => empty("No actions yet.", "Each admin action is listed here, with who took it and why."),
  });
  return [pageHeader("Audit", "Who did what, and why. Newest first."), h("div", { class: "panel" }, list)];
}

import { h } from "../dom.js";
import { duration } from "../format.js";
import { badge } from "../widgets/badge.js";
import { stateSelect, textInput } from "../widgets/form.js";
import { listing, lookUpBox } from "../widgets/listing.js";
import { empty, explain } from "../widgets/notes.js";
import { pageHeader } from "../widgets/panel.js";
import { table } from "../widgets/table.js";
import { ago, idLink, lasted, secondLine } from "../widgets/values.js";

/** @import { Saga } from "../replies.js" */

const STATES = ["running", "compensating", "paused", "stuck", "completed", "compensated", "failed"];

/** @param {Saga} saga */
function cause({ stuck, error }) {
  const fault = stuck ?? error;
  return secondLine(fault && [fault.step && `${fault.step}: `, explain(fault)]);
}

/** @param {Saga[]} sagas */
function sagaTable(sagas) {
  return table(sagas, ({ id }) => id, [
    { title: "Id", style: "wide", cell: (saga) => [idLink("sagas", saga.id), cause(saga)] },
    { title: "State", cell: ({ state }) => badge(state) },
    { title: "Type", cell: ({ type }) => type },
    { title: "Started", style: "number", cell: (saga) => ago(saga.started_at) },
    { title: "Duration", style: "number", cell: (saga) => duration(lasted(saga)) },
  ]);
}

/** @param {AbortSignal} until */
export function sagasPage(until) {
  const list = listing(until, {
    name: "sagas",
    hasRestlessRows: true,
    filters: [
      { name: "state", label: "State", control: stateSelect(STATES) },
      { name: "type", label: "Type", control: textInput({ placeholder: "Any" }) },
    ],
    render: sagaTable,
    none: () => empty("No sagas yet.", "They show here as soon as a client or an event starts one."),
  });
  return [pageHeader("Sagas", "Newest first.", lookUpBox("Saga id", "SG-…")), h("div", { class: "panel" }, list)];
}

import { h } from "../dom.js";
import { duration } from "../format.js";
import { badge, transactionBadge } from "../widgets/badge.js";
import { stateSelect, textInput } from "../widgets/form.js";
import { listing, lookUpBox, selectFrom } from "../widgets/listing.js";
import { empty, explain } from "../widgets/notes.js";
import { pageHeader } from "../widgets/panel.js";
import { table } from "../widgets/table.js";
import { ago, idLink, lasted, secondLine, shardLinks } from "../widgets/values.js";

/** @import { Transaction } from "../replies.js" */

const STATES = [
  "active",
  "failed",
  "preparing",
  "prepared",
  "committing",
  "rolling_back",
  "committed",
  "rolled_back",
  "in_doubt",
];

/** @param {Transaction[]} transactions */
function transactionTable(transactions) {
  return table(transactions, ({ id }) => id, [
    {
      title: "Id",
      style: "wide",
      cell: ({ id, error }) => [idLink("transactions", id), secondLine(error && explain(error))],
    },
    {
      title: "State",
      cell: ({ state, pending_shards: pending = [] }) => [
        transactionBadge(state),
        pending.length > 0 && [" ", badge("pending", "warn")],
      ],
    },
    { title: "Shards", cell: ({ shards }) => shardLinks(shards) },
    { title: "Started", style: "number", cell: (transaction) => ago(transaction.started_at) },
    { title: "Duration", style: "number", cell: (transaction) => duration(lasted(transaction)) },
  ]);
}

/** @param {AbortSignal} until */
export function transactionsPage(until) {
  const list = listing(until, {
    name: "transactions",
    hasRestlessRows: true,
    filters: [
      { name: "state", label: "State", control: stateSelect(STATES) },
      { name: "shard", label: "Shard", control: selectFrom("shards", "id", until) },
      { name: "name", label: "Name", control: textInput({ placeholder: "Any" }) },
      { name: "pending", label: "Only those that await a shard", control: h("input", { type: "checkbox" }) },
    ],
    render: transactionTable,
    none: () => empty("No transactions yet.", "They show here as soon as a client begins one."),
  });
  return [
    pageHeader("Transactions", "Newest first.", lookUpBox("Transaction id", "XS-…")),
    h("div", { class: "panel" }, list),
  ];
}

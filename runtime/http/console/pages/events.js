import { dropLetter, retryLetter, retryLetters } from "../actions/dead-letter.js";
import { forgetSubscription, pauseSubscription, resumeSubscription } from "../actions/subscription.js";
import { addressOf } from "../address.js";
import { getAll } from "../api.js";
import { h } from "../dom.js";
import { age, count } from "../format.js";
import { badge } from "../widgets/badge.js";
import { adminButton, buttonRow } from "../widgets/button.js";
import { listing, selectFrom } from "../widgets/listing.js";
import { live } from "../widgets/live.js";
import { empty, faultLine } from "../widgets/notes.js";
import { pageHeader, panel } from "../widgets/panel.js";
import { table } from "../widgets/table.js";
import { ago, chips, idLink, muted, nothing, secondLine } from "../widgets/values.js";

/** @import { DeadLetter, Subscription } from "../replies.js" */

/** @param {Subscription} subscription */
function fittingAction(subscription) {
  const { name, state } = subscription;
  if (state === "removed") return adminButton("Forget…", () => forgetSubscription(subscription), { style: "danger" });
  if (state === "paused") return adminButton("Resume…", () => resumeSubscription(name), { style: "primary" });
  return adminButton("Pause…", () => pauseSubscription(name));
}

/** @param {Subscription} subscription */
function standing({ state, backfill }) {
  const progress =
    backfill &&
    !backfill.finished &&
    backfill.rows !== null &&
    `${count(backfill.done)} of ${count(backfill.rows)} rows`;
  return [badge(state), secondLine(progress)];
}

/** @param {Subscription[]} subscriptions */
function subscriptionTable(subscriptions) {
  if (subscriptions.length === 0) {
    return empty("No subscriptions.", ["Add ", h("code", {}, "[[subscriptions]]"), " to the config, and reload it."]);
  }
  return table(subscriptions, ({ name }) => name, [
    {
      title: "Subscription",
      style: "wide",
      cell: ({ name, kind, target, error }) => [
        h("strong", {}, name),
        secondLine(kind ? `${kind} ${target ?? ""}` : "It has left the config."),
        faultLine(error),
      ],
    },
    { title: "State", cell: standing },
    { title: "Topics", cell: ({ topics }) => chips(topics) },
    {
      title: "Backlog",
      style: "number",
      cell: ({ backlog, lag_ms: lag }) => [count(backlog), secondLine(lag ? `oldest ${age(lag)}` : null)],
    },
    {
      title: "Dead letters",
      style: "number",
      cell: ({ name, dead_letters: letters }) =>
        letters > 0
          ? h("a", { href: addressOf("events", "", { subscription: name, show: "dead letters" }) }, count(letters))
          : muted("0"),
    },
    { title: "Actions", style: "actions", cell: fittingAction },
  ]);
}

/** @param {DeadLetter[]} letters */
function letterTable(letters) {
  /** @param {DeadLetter} letter */
  const actions = (letter) =>
    buttonRow(
      adminButton("Retry…", () => retryLetter(letter)),
      adminButton("Drop…", () => dropLetter(letter), { style: "danger" }),
    );
  return [
    table(letters, ({ id }) => id, [
      { title: "Dead letter", style: "wide", cell: ({ id, error }) => [idLink("events", id), faultLine(error)] },
      { title: "Topic", cell: ({ topic }) => (topic ? chips([topic]) : nothing()) },
      { title: "Attempts", style: "number", cell: ({ attempts }) => count(attempts) },
      { title: "Failed", style: "number", cell: (letter) => ago(letter.failed_at) },
      { title: "Actions", style: "actions", cell: actions },
    ]),
    letters.length > 1 &&
      h("div", { class: "pager" }, buttonRow(adminButton("Retry all on this page…", () => retryLetters(letters)))),
  ];
}

/** @param {AbortSignal} until */
export function eventsPage(until) {
  const subscriptions = live(until, {
    load: (signal) => getAll("subscriptions", { signal }),
    render: subscriptionTable,
  });
  const letters = listing(until, {
    name: "dead-letters",
    filters: [{ name: "subscription", label: "Subscription", control: selectFrom("subscriptions", "name", until) }],
    render: letterTable,
    none: () => empty("No dead letters.", "An event that cannot be delivered would wait here."),
  });
  return [
    pageHeader("Events", "Who gets them, and those that could not be delivered."),
    panel({ title: "Subscriptions" }, subscriptions.element),
    panel({ title: "Dead letters" }, letters),
  ];
}

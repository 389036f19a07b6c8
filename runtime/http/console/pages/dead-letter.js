import { dropLetter, retryLetter } from "../actions/dead-letter.js";
import { addressOf, addressOfItem } from "../address.js";
import { get, path } from "../api.js";
import { h } from "../dom.js";
import { isAdmin } from "../status.js";
import { adminButton } from "../widgets/button.js";
import { live } from "../widgets/live.js";
import { empty, explain, note } from "../widgets/notes.js";
import { detailHeader, facts, padded, panel, summaryBar } from "../widgets/panel.js";
import { instant, jsonBlock } from "../widgets/values.js";

/**
 * @param {import("../replies.js").DeadLetter} letter
 * @param {() => void} leave
 */
function details(letter, leave) {
  const { subscription, topic, attempts, error, event, event_id: eventId, failed_at: failedAt } = letter;
  const summary = facts({
    Subscription: h("a", { href: addressOfItem("events", subscription) }, subscription),
    Topic: topic,
    Attempts: attempts,
    Failed: instant(failedAt),
    "Event id": eventId && h("span", { class: "id" }, eventId),
  });
  const absent = empty(isAdmin() ? "The event could not be read." : "A viewer sees no event data.");
  return [
    summaryBar(
      summary,
      adminButton("Retry…", () => retryLetter(letter, leave), { style: "primary" }),
      adminButton("Drop…", () => dropLetter(letter, leave), { style: "danger" }),
    ),
    note("bad", "Why it was given up", explain(error)),
    panel({ title: "Event" }, event ? padded(jsonBlock(event)) : absent),
  ];
}

/**
 * @param {AbortSignal} until
 * @param {string} id
 */
export function deadLetterPage(until, id) {
  const leave = () => until.aborted || location.replace(addressOf("events"));
  const { element } = live(until, {
    everyMs: 5000,
    load: (signal) => get(path`admin/dead-letters/${id}`, { signal, verbatim: ["event"] }),
    render: (letter) => details(letter, leave),
    notFound: () =>
      note("info", "There is no such dead letter", "It may have been delivered or dropped. The audit list will tell."),
  });
  return [detailHeader("events", "Events", id), element];
}

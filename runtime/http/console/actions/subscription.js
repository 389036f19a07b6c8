import { path, post, request } from "../api.js";
import { counted } from "../format.js";
import { ask } from "../widgets/dialog.js";

/** @param {string} name */
export function pauseSubscription(name) {
  ask({
    title: `Pause the subscription ${name}?`,
    effect: "It delivers nothing until you resume it, also after a restart. Its events are kept, and wait.",
    verb: "Pause subscription",
    run: (body) => post(path`admin/subscriptions/${name}/pause`, body).then(() => `Subscription ${name} is paused.`),
  });
}

/** @param {string} name */
export function resumeSubscription(name) {
  ask({
    title: `Resume the subscription ${name}?`,
    effect: "It delivers the events that have waited, and then new ones.",
    verb: "Resume subscription",
    run: (body) => post(path`admin/subscriptions/${name}/resume`, body).then(() => `Subscription ${name} goes on.`),
  });
}

/** @param {import("../replies.js").Subscription} subscription */
export function forgetSubscription({ name, backlog, dead_letters: letters }) {
  const lost = `${counted(backlog, "waiting event")} and ${counted(letters, "dead letter")}`;
  ask({
    title: `Forget the subscription ${name}?`,
    effect: `Its progress is deleted, and its ${lost} are never delivered. To keep them, put it back in the config instead.`,
    verb: "Forget subscription",
    isDestructive: true,
    async run(body) {
      await request("DELETE", path`admin/subscriptions/${name}`, { body: JSON.stringify(body) });
      return `Subscription ${name} is forgotten.`;
    },
  });
}

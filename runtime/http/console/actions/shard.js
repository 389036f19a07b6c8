import { path, post } from "../api.js";
import { h } from "../dom.js";
import { counted } from "../format.js";
import { refreshAll } from "../poll.js";
import { ask } from "../widgets/dialog.js";
import { toast } from "../widgets/toast.js";

/** @import { Shard } from "../replies.js" */

/** @param {string[]} sharing */
const drainedWithIt = (sharing) =>
  sharing.length > 0 && h("p", {}, `These shards share its database, and are drained with it: ${sharing.join(", ")}.`);

/**
 * @param {string} id
 * @param {string[]} sharing The other shards in its database.
 */
export function drainShard(id, sharing) {
  ask({
    title: `Drain the shard ${id}?`,
    effect: [
      h(
        "p",
        {},
        h("strong", {}, "New work that needs this shard fails"),
        " with ",
        h("code", {}, "shard_unavailable"),
        " until you resume it, also after a restart.",
      ),
      h("p", {}, "Transactions that already have a branch there finish. No rows are moved."),
      drainedWithIt(sharing),
    ],
    verb: "Drain shard",
    isDestructive: true,
    run: async (body) => `Shard ${id} is ${(await post(path`admin/shards/${id}/drain`, body)).state}.`,
  });
}

/** @param {string} id */
export function resumeShard(id) {
  ask({
    title: `Resume the shard ${id}?`,
    effect: "It takes new work again. Make sure that its maintenance is over.",
    verb: "Resume shard",
    run: async (body) => `Shard ${id} is ${(await post(path`admin/shards/${id}/resume`, body)).state}.`,
  });
}

/**
 * @param {string} id
 * @param {string[]} sharing The other shards in its database.
 */
export function retireShard(id, sharing) {
  ask({
    title: `Retire the shard ${id}?`,
    effect: [
      h("p", {}, h("strong", {}, "It is drained, and may then leave the config."), " Resuming it takes that back."),
      h(
        "p",
        {},
        "No rows are moved or deleted. While a table, a subscription or a saga needs it, the server refuses, and says what to do first.",
      ),
      drainedWithIt(sharing),
    ],
    verb: "Retire shard",
    isDestructive: true,
    run: (body) =>
      post(path`admin/shards/${id}/retire`, body).then(() => `Shard ${id} is retired. Take it out of the config.`),
  });
}

/**
 * It asks nothing, because recovery only does now what it would soon do anyway.
 * @param {string} [shard]
 */
export async function runRecovery(shard) {
  /** @type {{shards: Shard[]}} */
  const { shards } = await post("admin/recover", { shard });
  const left = shards.flatMap(({ id, state, pending_transactions: pending }) => {
    if (state === "down" || state === "recovering") return [`${id} is still ${state}`];
    return pending > 0 ? [`${id} still has ${counted(pending, "pending decision")}`] : [];
  });
  if (left.length > 0) toast("warn", `Recovery ran, but ${left.join(", and ")}.`);
  else toast("good", `Recovery ran on ${shard ?? "every shard"}, and nothing is pending.`);
  refreshAll();
}

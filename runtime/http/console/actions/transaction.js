import { path, post } from "../api.js";
import { h } from "../dom.js";
import { ask } from "../widgets/dialog.js";

/** @param {string} id */
export function abortTransaction(id) {
  ask({
    title: "Abort this transaction?",
    subject: id,
    effect: [
      h("p", {}, "It rolls back on every shard and frees its locks. None of its writes takes effect."),
      h(
        "p",
        {},
        "Its client gets ",
        h("code", {}, "cancelled"),
        ", and a saga's step or a handler is tried again. If it has begun to commit, the server refuses.",
      ),
    ],
    verb: "Abort transaction",
    isDestructive: true,
    async run(body) {
      const { state } = await post(path`admin/transactions/${id}/abort`, body);
      return state === "rolled_back" ? "The transaction has rolled back." : "The transaction is rolling back.";
    },
  });
}

// Connects the step to wit/deps/shardwright.wit.

import { execute } from "shardwright:plugin/sql@0.1.3";
import { commit, rollback } from "./operation.js";

/** @type {typeof import("shardwright:plugin/operation@0.1.3")} */
export const operation = {
  commit(step) {
    const { output, undo } = commit(executeOne, step.input);
    return { output, undo: { tag: "data", val: undo }, next: { tag: "planned" } };
  },

  rollback(step, data) {
    rollback(executeOne, data);
  },
};

/** @type {import("./operation.js").Execute} */
function executeOne(sql, params, expectRows) {
  // Left uncaught, the host's error becomes the step's error, and stays permanent or retryable.
  return execute([{ sql, params, expectRows }])[0];
}

// Connects the step to wit/deps/shardwright.wit.

import { execute } from "shardwright:plugin/sql@0.1.3";
import { confirm } from "./operation.js";

/** @type {typeof import("shardwright:plugin/operation@0.1.3")} */
export const operation = {
  commit(step) {
    const output = confirm((sql, params, expectRows) => execute([{ sql, params, expectRows }])[0], step);
    // This is the last step, so nothing can fail after it.
    return { output, undo: { tag: "nothing" }, next: { tag: "planned" } };
  },

  rollback() {},
};

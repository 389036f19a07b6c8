// Connects the handler to wit/deps/shardwright.wit.

import { publish } from "shardwright:plugin/events@0.1.3";
import { execute } from "shardwright:plugin/sql@0.1.3";
import { restock } from "./handler.js";

/** @type {typeof import("shardwright:plugin/handler@0.1.3")} */
export const handler = {
  handle(event) {
    restock(executeOne, publish, event.key, event.payload);
  },
};

/** @type {import("./handler.js").Execute} */
function executeOne(sql, params, expectRows) {
  // Left uncaught, the host's error becomes the handler's error, and stays permanent or retryable.
  return execute([{ sql, params, expectRows }])[0];
}

// Confirms an order that is paid, and cancels any other.

import { publish } from "shardwright:plugin/events@0.1.3";
import { execute } from "shardwright:plugin/sql@0.1.3";

const DECIDE = "UPDATE orders SET status = $2 WHERE id = $1 AND status = 'placed'";

/** @type {typeof import("shardwright:plugin/handler@0.1.3")} */
export const handler = {
  handle({ topic, key, payload }) {
    const status = topic === "payment.taken" ? "confirmed" : "cancelled";
    // The key is the order's id as a string, so it keeps all its digits.
    execute([{ sql: DECIDE, params: JSON.stringify([key, status]), expectRows: 1n }]);
    publish({ topic: `order.${status}`, key, payload });
  },
};

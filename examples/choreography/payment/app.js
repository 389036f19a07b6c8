// Takes an order's price from its customer's balance.

import { publish } from "shardwright:plugin/events@0.1.3";
import { execute } from "shardwright:plugin/sql@0.1.3";

const TAKE = "UPDATE balances SET cents = cents - $2 WHERE customer = $1 AND cents >= $2";

/** @type {typeof import("shardwright:plugin/handler@0.1.3")} */
export const handler = {
  handle({ key, payload }) {
    /** @type {{ customer: string, cents: number }} */
    const order = JSON.parse(payload);
    const [result] = execute([{ sql: TAKE, params: JSON.stringify([order.customer, order.cents]) }]);
    publish({ topic: JSON.parse(result).rows_affected ? "payment.taken" : "payment.failed", key, payload });
  },
};

import assert from "node:assert/strict";
import { test } from "node:test";
import { ADD, restock } from "./handler.js";

const PAYLOAD = '["pêche", 2]';

test("the stock is raised, and that is published", () => {
  const calls = [];
  const record = (...call) => calls.push(call);
  restock(record, record, "pêche", PAYLOAD);
  assert.deepEqual(calls, [[ADD, PAYLOAD, 1n], [{ topic: "stock.raised", key: "pêche", payload: PAYLOAD }]]);
});

test("an SQL error is passed on", () => {
  const error = new Error("the shard is down");
  const fail = () => {
    throw error;
  };
  assert.throws(() => restock(fail, () => {}, undefined, PAYLOAD), (thrown) => thrown === error);
});

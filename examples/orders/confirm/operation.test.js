import assert from "node:assert/strict";
import { test } from "node:test";
import { INSERT, confirm } from "./operation.js";

const STEP = { sagaInput: '{"id": 7, "item": "apple", "quantity": 2}', outputs: '{"charge": {"id": "ch_1"}}' };

test("the order is stored with its charge", () => {
  const calls = [];
  assert.equal(confirm((...call) => calls.push(call), STEP), '{"id":7}');
  assert.deepEqual(calls, [[INSERT, '[7,"apple",2,"ch_1"]', 1n]]);
});

test("an id that is missing or would be rounded is refused", () => {
  for (const sagaInput of ["null", "{}", '{"id": 1.5}', '{"id": 9007199254740993}']) {
    assert.throws(() => confirm(assert.fail, { ...STEP, sagaInput }), { tag: "permanent", val: /order's id/ });
  }
});

test("an order without a charge is refused", () => {
  assert.throws(() => confirm(assert.fail, { ...STEP, outputs: "{}" }), { tag: "permanent", val: /charge's id/ });
});

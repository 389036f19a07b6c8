import assert from "node:assert/strict";
import { test } from "node:test";
import { PUT_BACK, TAKE, commit, rollback } from "./operation.js";

const INPUT = '["pêche", 2]';
const DATA = new TextEncoder().encode(INPUT);
const RESULT = '{"rows_affected": 1}';

function database() {
  const calls = [];
  const execute = (...call) => {
    calls.push(call);
    return RESULT;
  };
  return { calls, execute };
}

test("commit takes from one row", () => {
  const { calls, execute } = database();
  assert.deepEqual(commit(execute, INPUT), { output: RESULT, undo: DATA });
  assert.deepEqual(calls, [[TAKE, INPUT, 1n]]);
});

test("rollback puts back what commit took", () => {
  const { calls, execute } = database();
  rollback(execute, commit(() => RESULT, INPUT).undo);
  assert.deepEqual(calls, [[PUT_BACK, INPUT, 1n]]);
});

test("rollback without data does nothing", () => {
  const { calls, execute } = database();
  rollback(execute, undefined);
  assert.deepEqual(calls, []);
});

test("an SQL error is passed on", () => {
  const error = new Error("the shard is down");
  const fail = () => {
    throw error;
  };
  assert.throws(() => commit(fail, INPUT), (thrown) => thrown === error);
  assert.throws(() => rollback(fail, DATA), (thrown) => thrown === error);
});

import assert from "node:assert/strict";
import { test } from "node:test";
import { fnv1a, shardOf, shardsBetween } from "./strategy.js";

const SHARDS = ["a", "b", "c"];

test("blocks of 1000 ids take the shards in turn", () => {
  const keys = [-1001n, -1000n, -1n, 0n, 999n, 1000n, 2000n, 3000n];
  assert.equal(keys.map((key) => shardOf(key, SHARDS)).join(""), "bccaabca");
});

test("text goes by the FNV-1a hash of its UTF-8", () => {
  assert.equal(fnv1a("foobar"), 0xbf9cf968);
  assert.equal(shardOf("Zoë", SHARDS), "a");
});

test("a range names the shards of its keys", () => {
  for (const [lower, upper] of [[5n, 5n], [999n, 1000n], [-1n, 0n], [-2500n, 7000n], [3000n, 0n]]) {
    const holders = new Set();
    for (let key = lower; key <= upper; key++) holders.add(shardOf(key, SHARDS));
    assert.deepEqual(new Set(shardsBetween(lower, upper, SHARDS)), holders);
  }
});

test("the widest range names each shard once", () => {
  assert.deepEqual(shardsBetween(-(2n ** 63n), 2n ** 63n - 1n, SHARDS).sort(), SHARDS);
});

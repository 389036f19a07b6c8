// Connects the rule to wit/deps/shardwright.wit.

import { write } from "shardwright:plugin/log@0.1.3";
import { shardOf, shardsBetween } from "./strategy.js";

/** @type {string[]} */
let shards = [];

/** @type {typeof import("shardwright:plugin/strategy@0.1.3")} */
export const strategy = {
  configure(placement) {
    // To take params: const { block = 1000 } = JSON.parse(placement.params);
    shards = placement.shards;
    write("debug", `routing over ${shards.length} shards`);
    return { foldsText: false };
  },

  route(keys) {
    return keys.map((key) => shardOf(plain(key), shards));
  },

  narrow({ lower, upper }) {
    if (lower?.value.tag === "integer" && upper?.value.tag === "integer") {
      // jco's bindings deliver a bound's s64 as unsigned, so -1 arrives as 2^64 - 1.
      return shardsBetween(BigInt.asIntN(64, lower.value.val), BigInt.asIntN(64, upper.value.val), shards);
    }
    return shards;
  },
};

/** @param {import("shardwright:plugin/strategy@0.1.3").Key} key */
function plain(key) {
  const value = key[0];
  if (key.length === 1 && (value.tag === "integer" || value.tag === "text" || value.tag === "uuid")) {
    return value.val;
  }
  throw { tag: "permanent", val: "the key must be one integer, text or UUID column" };
}

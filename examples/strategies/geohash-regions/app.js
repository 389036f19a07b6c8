// Connects the rule to wit/deps/shardwright.wit.

import { ParamsError, Regions } from "./strategy.js";

/** @import { Bound, Value } from "shardwright:plugin/strategy@0.1.3" */

/** @type {Regions} */
let regions;

/** @type {typeof import("shardwright:plugin/strategy@0.1.3")} */
export const strategy = {
  configure({ shards, params }) {
    try {
      regions = new Regions(shards, JSON.parse(params));
    } catch (error) {
      throw error instanceof ParamsError ? { tag: "permanent", val: error.message } : error;
    }
    return { foldsText: false };
  },

  route(keys) {
    return keys.map((key) => {
      if (key.length === 2 && isNumber(key[0]) && isNumber(key[1])) return regions.shardOf(key[0].val, key[1].val);
      throw { tag: "permanent", val: "the key must be two columns, latitude and longitude, each a number" };
    });
  },

  narrow({ lower, upper }) {
    return regions.shardsBetween(latitudeBound(lower), latitudeBound(upper));
  },
};

/** @param {Value} value */
function isNumber(value) {
  return value.tag === "integer" || value.tag === "decimal";
}

/**
 * A bound that is not a number counts as open, which can only add shards.
 * @param {Bound | undefined} bound
 */
function latitudeBound(bound) {
  if (!bound || !isNumber(bound.value)) return undefined;
  // jco's bindings deliver a bound's s64 as unsigned, so -1 arrives as 2^64 - 1.
  const value = bound.value.tag === "integer" ? BigInt.asIntN(64, bound.value.val) : bound.value.val;
  return { value, inclusive: bound.inclusive };
}

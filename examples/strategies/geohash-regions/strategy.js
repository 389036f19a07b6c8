// A point goes to the shard of the longest prefix of its geohash that `regions` lists.

import { ALPHABET, compare, degrees, encode, latitudesOf } from "./geohash.js";

/** @typedef {{ value: bigint | string, inclusive: boolean }} Bound */

const PREFIX = new RegExp(`^[${ALPHABET}]{1,12}$`);

/** The table's params cannot be used. The message names the cause. */
export class ParamsError extends Error {}

export class Regions {
  /**
   * @param {string[]} shards
   * @param {Record<string, unknown>} params
   */
  constructor(shards, params) {
    const unknown = Object.keys(params).find((name) => name !== "regions" && name !== "default");
    if (unknown !== undefined) {
      throw new ParamsError(`unknown param \`${unknown}\`: the params are \`regions\` and \`default\``);
    }
    this.shardByPrefix = readRegions(params.regions, shards);
    this.fallback = "default" in params ? readShard("default", params.default, shards) : undefined;
    this.longest = [...this.shardByPrefix.keys()].reduce((longest, prefix) => Math.max(longest, prefix.length), 0);
    this.cells = [...this.shardByPrefix].map(([prefix, shard]) => ({ shard, ...latitudesOf(prefix) }));
  }

  /**
   * @param {bigint | string} latitude
   * @param {bigint | string} longitude
   * @returns {string | undefined}
   */
  shardOf(latitude, longitude) {
    const hash = encode(degrees(latitude), degrees(longitude), this.longest);
    if (hash === undefined) return undefined;
    for (let length = hash.length; length > 0; length--) {
      const shard = this.shardByPrefix.get(hash.slice(0, length));
      if (shard !== undefined) return shard;
    }
    return this.fallback;
  }

  /**
   * The shards of the cells that touch a range of latitudes, and the default. A missing bound is open.
   * @param {Bound | undefined} lower
   * @param {Bound | undefined} upper
   * @returns {string[]}
   */
  shardsBetween(lower, upper) {
    const from = lower && degrees(lower.value);
    const to = upper && degrees(upper.value);
    const found = new Set(this.fallback === undefined ? [] : [this.fallback]);
    for (const { shard, south, north, holdsNorth } of this.cells) {
      const reachesLower = !from || precedes(from, north, lower.inclusive && holdsNorth);
      const reachesUpper = !to || precedes(south, to, upper.inclusive);
      if (reachesLower && reachesUpper) found.add(shard);
    }
    return [...found];
  }
}

/**
 * @param {import("./geohash.js").Degrees} a
 * @param {import("./geohash.js").Degrees} b
 * @param {boolean} orEquals
 */
function precedes(a, b, orEquals) {
  return orEquals ? compare(a, b) <= 0n : compare(a, b) < 0n;
}

/**
 * @param {unknown} value
 * @param {string[]} shards
 */
function readRegions(value, shards) {
  if (typeof value !== "object" || value === null || Array.isArray(value) || Object.keys(value).length === 0) {
    throw new ParamsError('`regions` must be a table of one or more geohash prefixes and shards, such as { u = "eu" }');
  }
  return new Map(
    Object.entries(value).map(([prefix, shard]) => {
      if (!PREFIX.test(prefix)) {
        throw new ParamsError(`\`${prefix}\` is not a geohash prefix: use 1 to 12 characters of ${ALPHABET}`);
      }
      return [prefix, readShard(`regions.${prefix}`, shard, shards)];
    }),
  );
}

/**
 * @param {string} param
 * @param {unknown} value
 * @param {string[]} shards
 */
function readShard(param, value, shards) {
  if (typeof value !== "string") throw new ParamsError(`\`${param}\` must be a shard id`);
  if (!shards.includes(value)) {
    throw new ParamsError(`\`${param}\` names \`${value}\`, which is not one of the table's shards`);
  }
  return value;
}

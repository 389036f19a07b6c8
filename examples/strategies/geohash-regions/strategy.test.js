import assert from "node:assert/strict";
import { test } from "node:test";
import { ALPHABET, degrees, encode } from "./geohash.js";
import { ParamsError, Regions } from "./strategy.js";

const SHARDS = ["ap", "eu", "uk", "us"];
const REGIONS = { g: "eu", u: "eu", gc: "uk", 9: "us" };
const JUST_BELOW_45 = "44.999999999999999999999";
const JUST_ABOVE_45 = "45.000000000000000000001";

const geohash = (latitude, longitude, length) => encode(degrees(latitude), degrees(longitude), length);
const including = (value) => ({ value, inclusive: true });
const excluding = (value) => ({ value, inclusive: false });

function assertRefused(params, cause) {
  assert.throws(
    () => new Regions(SHARDS, params),
    (error) => error instanceof ParamsError && error.message.includes(cause),
  );
}

test("well-known points have their published geohashes", () => {
  assert.equal(geohash("42.6", "-5.6", 5), "ezs42");
  assert.equal(geohash("57.64911", "10.40744", 11), "u4pruydqqvj");
  assert.equal(geohash("-25.382708", "-49.265506", 12), "6gkzwgjzn820");
});

test("a point on an edge is in the cell to its north and east, unless the map ends there", () => {
  assert.equal(geohash(0n, 0n, 12), "s00000000000");
  assert.equal(geohash(-90n, -180n, 12), "000000000000");
  assert.equal(geohash(90n, 180n, 12), "zzzzzzzzzzzz");
});

test("a decimal just short of an edge stays in its cell", () => {
  assert.equal(geohash(JUST_BELOW_45, 0n, 1), "s");
  assert.equal(geohash("-0.000000000000000000001", "-0.000000000000000000001", 3), "7zz");
});

test("the longest matching prefix wins", () => {
  const regions = new Regions(SHARDS, { regions: REGIONS });
  assert.equal(regions.shardOf("51.5", "-0.12"), "uk");
  assert.equal(regions.shardOf("64.1", "-21.9"), "eu");
  assert.equal(regions.shardOf(38n, -122n), "us");
});

test("a point that no prefix matches goes to the default, or has no shard", () => {
  assert.equal(new Regions(SHARDS, { regions: REGIONS, default: "ap" }).shardOf("35.7", "139.7"), "ap");
  assert.equal(new Regions(SHARDS, { regions: REGIONS }).shardOf("35.7", "139.7"), undefined);
});

test("a point off the globe has no shard, even with a default", () => {
  const regions = new Regions(SHARDS, { regions: REGIONS, default: "ap" });
  for (const point of [["90.000000000000000000001", 0n], [-91n, 0n], [0n, 181n], [0n, "-180.000000000000000000001"]]) {
    assert.equal(regions.shardOf(...point), undefined);
  }
});

test("a range names the shards of the cells that it touches, and the default", () => {
  const regions = new Regions(SHARDS, { regions: REGIONS, default: "ap" });
  const named = (lower, upper) => regions.shardsBetween(lower, upper).sort().join(" ");
  assert.equal(named(undefined, undefined), "ap eu uk us");
  assert.equal(named(including(60n), undefined), "ap eu");
  assert.equal(named(including(51n), including(52n)), "ap eu uk");
  assert.equal(named(undefined, excluding(0n)), "ap");
});

test("a bound at an edge names only the sides that it reaches", () => {
  const regions = new Regions(SHARDS, { regions: { u: "eu", 9: "us" } });
  const named = (lower, upper) => regions.shardsBetween(lower, upper).sort().join(" ");
  assert.equal(named(undefined, including(45n)), "eu us");
  assert.equal(named(undefined, excluding(45n)), "us");
  assert.equal(named(undefined, excluding(JUST_ABOVE_45)), "eu us");
  assert.equal(named(including(45n), undefined), "eu");
  assert.equal(named(excluding(JUST_BELOW_45), undefined), "eu us");
  assert.equal(named(including(90n), undefined), "eu");
  assert.equal(named(excluding(90n), undefined), "");
});

test("a range never leaves out the shard of a point in it", () => {
  const prefixes = [...ALPHABET].flatMap((first) => [first, `${first}0`, `${first}p`, `${first}zz`]);
  const regions = new Regions(prefixes, { regions: Object.fromEntries(prefixes.map((prefix) => [prefix, prefix])) });
  const latitudes = [
    -90n, "-84.375", -45n, "-0.000000000000000000001", 0n, "1.40625", "5.625", "39.375", "43.59375",
    JUST_BELOW_45, 45n, JUST_ABOVE_45, "89.999999999999999999999", 90n,
  ];
  const longitudes = [-180n, -45n, "-0.001", 0n, "44.999", 180n];
  for (const [index, latitude] of latitudes.entries()) {
    const bounds = (others) => [undefined, including(latitude), ...others.map(including), ...others.map(excluding)];
    const holders = longitudes.map((longitude) => regions.shardOf(latitude, longitude));
    for (const lower of bounds(latitudes.slice(0, index))) {
      for (const upper of bounds(latitudes.slice(index + 1))) {
        const named = regions.shardsBetween(lower, upper);
        assert.deepEqual(holders.filter((shard) => !named.includes(shard)), [], `at latitude ${latitude}`);
      }
    }
  }
});

test("an unknown param is refused", () => {
  assertRefused({ regions: REGIONS, fallback: "ap" }, "unknown param `fallback`");
});

test("regions must be a table with an entry", () => {
  for (const regions of [undefined, null, "u", ["eu"], {}]) assertRefused({ regions }, "`regions` must be a table");
});

test("a prefix that is not a geohash is refused", () => {
  for (const prefix of ["", "a", "U", "u\n", "u".repeat(13)]) {
    assertRefused({ regions: { [prefix]: "eu" } }, `\`${prefix}\` is not a geohash prefix`);
  }
});

test("a shard must be one of the table's", () => {
  assertRefused({ regions: { u: ["eu"] } }, "`regions.u` must be a shard id");
  assertRefused({ regions: { u: "mars" } }, "`regions.u` names `mars`");
  assertRefused({ regions: REGIONS, default: 1 }, "`default` must be a shard id");
  assertRefused({ regions: REGIONS, default: "mars" }, "`default` names `mars`");
});

// The rule, as plain JavaScript. Change `shardOf`, and keep `shardsBetween` in step with it.

const BLOCK = 1000n;
const utf8 = new TextEncoder();

/**
 * The shard of an integer, text or UUID key. `undefined` means that no shard takes it.
 * @param {bigint | string} key
 * @param {string[]} shards
 * @returns {string | undefined}
 */
export function shardOf(key, shards) {
  return typeof key === "bigint" ? shardOfBlock(blockOf(key), shards) : shards[fnv1a(key) % shards.length];
}

/**
 * Every shard that can hold a key from `lower` to `upper`. Leaving one out loses rows from results.
 * @param {bigint} lower
 * @param {bigint} upper
 * @param {string[]} shards
 */
export function shardsBetween(lower, upper, shards) {
  const found = [];
  for (let block = blockOf(lower); block <= blockOf(upper) && found.length < shards.length; block++) {
    found.push(shardOfBlock(block, shards));
  }
  return found;
}

/** @param {bigint} id */
function blockOf(id) {
  // BigInt division rounds towards zero, which would put -999 to 999 in one block.
  return (id < 0n ? id - BLOCK + 1n : id) / BLOCK;
}

/**
 * @param {bigint} block
 * @param {string[]} shards
 */
function shardOfBlock(block, shards) {
  const remainder = Number(block % BigInt(shards.length));
  return shards[remainder < 0 ? remainder + shards.length : remainder];
}

/** @param {string} text */
export function fnv1a(text) {
  const bytes = utf8.encode(text);
  let digest = 0x811c9dc5;
  for (let i = 0; i < bytes.length; i++) {
    digest = Math.imul(digest ^ bytes[i], 0x01000193);
  }
  return digest >>> 0;
}

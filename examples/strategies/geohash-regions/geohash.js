// Geohashes in exact arithmetic. A double would round a decimal just short of a cell's edge into the next cell.

/** @typedef {{ numerator: bigint, denominator: bigint }} Degrees */

export const ALPHABET = "0123456789bcdefghjkmnpqrstuvwxyz";

/**
 * @param {bigint | string} number An integer, or a decimal in plain notation.
 * @returns {Degrees}
 */
export function degrees(number) {
  const [whole, fraction = ""] = String(number).split(".");
  return { numerator: BigInt(whole + fraction), denominator: 10n ** BigInt(fraction.length) };
}

/**
 * Negative if `a` is less than `b`, zero if they are equal, and otherwise positive.
 * @param {Degrees} a
 * @param {Degrees} b
 */
export function compare(a, b) {
  return a.numerator * b.denominator - b.numerator * a.denominator;
}

/**
 * The geohash of a point, or `undefined` if the point is off the globe.
 * @param {Degrees} latitude
 * @param {Degrees} longitude
 * @param {number} length From 1 to 12 characters.
 */
export function encode(latitude, longitude, length) {
  const row = stripOf(latitude, 90n);
  const column = stripOf(longitude, 180n);
  if (row === undefined || column === undefined) return undefined;
  let hash = "";
  let digit = 0;
  for (let bit = 0; bit < 5 * length; bit++) {
    const strip = bit % 2 === 0 ? column : row;
    digit = (digit << 1) | ((strip >> (29 - (bit >> 1))) & 1);
    if (bit % 5 === 4) {
      hash += ALPHABET[digit];
      digit = 0;
    }
  }
  return hash;
}

/**
 * Which of 2^30 equal strips from `-limit` to `limit` holds the angle. Twelve characters have 30 bits for each axis.
 * @param {Degrees} angle
 * @param {bigint} limit
 */
function stripOf({ numerator, denominator }, limit) {
  const offset = numerator + limit * denominator;
  const span = 2n * limit * denominator;
  if (offset < 0n || offset > span) return undefined;
  return offset === span ? 2 ** 30 - 1 : Number((offset << 30n) / span);
}

/**
 * The edges of a cell. It holds its south edge, and its north edge only at the pole.
 * @param {string} hash
 * @returns {{ south: Degrees, north: Degrees, holdsNorth: boolean }}
 */
export function latitudesOf(hash) {
  let row = 0n;
  let rows = 1n;
  for (let bit = 1; bit < 5 * hash.length; bit += 2) {
    const digit = ALPHABET.indexOf(hash[Math.floor(bit / 5)]);
    row = 2n * row + BigInt((digit >> (4 - (bit % 5))) & 1);
    rows *= 2n;
  }
  return {
    south: { numerator: 180n * row - 90n * rows, denominator: rows },
    north: { numerator: 180n * (row + 1n) - 90n * rows, denominator: rows },
    holdsNorth: row + 1n === rows,
  };
}

// Drawings are placed in percent, so they follow their box while their text keeps its size.

/** @param {number} share From 0 to 1. */
export const percent = (share) => `${(share * 100).toFixed(2)}%`;

/**
 * Places times between 0 and 1. A wait of minutes would leave no room for work that took milliseconds, so each gap
 * counts by its logarithm.
 * @param {number[]} times In rising order.
 */
export function compress(times) {
  let total = 0;
  const places = times.map(
    (time, at) => (total += at === 0 ? 0 : 2 + Math.log10(1 + Math.max(time - times[at - 1], 0))),
  );
  return places.map((place) => place / (total || 1));
}

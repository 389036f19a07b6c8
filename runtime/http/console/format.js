// Numbers and times as text. Times are in UTC, as the server's ids and logs are.

const WHOLE = new Intl.NumberFormat("en-US", { maximumFractionDigits: 0 });
const BRIEF = new Intl.NumberFormat("en-US", { maximumSignificantDigits: 3 });

/** @param {number} number */
export const count = (number) => WHOLE.format(number);

/**
 * @param {number} number
 * @param {string} noun
 */
export const counted = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;

/** @param {number} ms */
export function duration(ms) {
  if (ms < 999.5) return `${BRIEF.format(Math.round(Math.max(ms, 0) * 100) / 100)} ms`;
  return ms < 60_000 ? `${BRIEF.format(ms / 1000)} s` : age(ms);
}

/** @param {number} ms */
export function age(ms) {
  const seconds = Math.floor(Math.max(ms, 0) / 1000);
  const [minutes, hours, days] = [60, 3600, 86_400].map((unit) => Math.floor(seconds / unit));
  if (days > 0) return `${days} d ${hours % 24} h`;
  if (hours > 0) return `${hours} h ${minutes % 60} min`;
  return minutes > 0 ? `${minutes} min ${seconds % 60} s` : `${seconds} s`;
}

/** @param {number} size */
export function bytes(size) {
  if (size < 1024) return `${size} B`;
  return size < 1024 ** 2 ? `${count(size / 1024)} KiB` : `${BRIEF.format(size / 1024 ** 2)} MiB`;
}

/** @param {string} time */
export const clock = (time) => new Date(time).toISOString().slice(11, 19);

/** @param {string} time */
export const dateAndClock = (time) => `${new Date(time).toISOString().slice(0, 10)} ${clock(time)} UTC`;

/** @param {string} name */
export const words = (name) => name.replaceAll("_", " ");

/** @param {string} text */
export const capitalized = (text) => text.charAt(0).toUpperCase() + text.slice(1);

/** @param {string} digest */
export const shortDigest = (digest) => digest.replace(/^\w+:/, "").slice(0, 12);

// The token. It is in sessionStorage, so it outlasts a reload and ends with the tab.

const KEY = `shardwright-token ${location.pathname}`;

/** A browser that blocks storage throws at every use. The token then lasts until a reload. */
function storage() {
  try {
    return sessionStorage;
  } catch {
    return null;
  }
}

let current = storage()?.getItem(KEY) ?? null;

export const token = () => current;

/** @param {string | null} value */
export function keepToken(value) {
  current = value;
  if (value === null) storage()?.removeItem(KEY);
  else storage()?.setItem(KEY, value);
}

/** Takes it out of the address at once, so that it is not bookmarked or shared with a link. */
export function takeTokenFromAddress() {
  const given = /^#token=(.*)$/.exec(location.hash)?.[1];
  if (given === undefined) return null;
  history.replaceState(null, "", "#/");
  try {
    return decodeURIComponent(given);
  } catch {
    return given;
  }
}

// Chooses between the sign-in form and the console.

import { ApiError, asApiError, get } from "./api.js";
import { h } from "./dom.js";
import { signInPage } from "./pages/sign-in.js";
import { keepToken, takeTokenFromAddress, token } from "./session.js";
import { showShell } from "./shell.js";
import { followStatus, watchStatus } from "./status.js";
import { applyTheme } from "./theme.js";
import { loading } from "./widgets/notes.js";

const WRONG = "The server does not know this token. Check that you copied all of it.";
const ROTATED = "The server no longer accepts your token. It may have been rotated: sign in with the new one.";
const APP = "This token has the role app, which is for programs. Use a token with the role admin or viewer.";

let screen = new AbortController();

function nextScreen() {
  screen.abort();
  screen = new AbortController();
  return screen.signal;
}

/**
 * @param {string} [message]
 * @param {string} [typed]
 */
function showSignIn(message, typed) {
  nextScreen();
  document.title = "Sign in · Shardwright";
  document.body.replaceChildren(signInPage((given) => signIn(given, WRONG), message, typed));
  document.querySelector("input")?.select();
  document.querySelector("input")?.focus();
}

/** @param {string} [message] */
function signOut(message) {
  keepToken(null);
  showSignIn(message);
}

/**
 * @param {string} given
 * @param {string} ifUnknown
 */
async function signIn(given, ifUnknown) {
  const signal = nextScreen();
  try {
    // `fetch` would refuse other characters in a header, which would look like a network failure.
    if (!/^[!-~]+$/.test(given)) throw new ApiError("unauthorized", "");
    const status = await get("admin/status", { token: given, signal });
    keepToken(given);
    followStatus(status, signal);
  } catch (error) {
    if (signal.aborted) return;
    const { code, message } = asApiError(error);
    if (code === "unauthorized") signOut(ifUnknown);
    else if (code === "forbidden") signOut(APP);
    else showSignIn(code === "unreachable" ? `${message} Check that it runs, and try again.` : message, given);
    return;
  }
  showShell(() => signOut(), signal);
  watchStatus((_, failure) => {
    if (failure?.code === "unauthorized") signOut(ROTATED);
    if (failure?.code === "forbidden") signOut(APP);
  }, signal);
}

function signInFromAddress() {
  const given = takeTokenFromAddress();
  if (given !== null) void signIn(given, WRONG);
  return given !== null;
}

applyTheme();
addEventListener("hashchange", signInFromAddress);
document.body.replaceChildren(h("main", { class: "sign-in" }, loading("Signing in…")));
if (!signInFromAddress()) {
  const kept = token();
  if (kept === null) showSignIn();
  else void signIn(kept, ROTATED);
}

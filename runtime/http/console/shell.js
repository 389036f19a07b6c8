// The frame around every page: the menu, the caller, and how fresh the data is.

import { addressOf, currentAddress } from "./address.js";
import { h, nodes } from "./dom.js";
import { age, clock, counted } from "./format.js";
import { patch } from "./patch.js";
import { refreshAll } from "./poll.js";
import { kindOf } from "./problem-kinds.js";
import { SECTIONS } from "./sections.js";
import { listenForShortcuts, showShortcuts } from "./shortcuts.js";
import { currentStatus, isAdmin, serverNow, watchStatus } from "./status.js";
import { toggleTheme } from "./theme.js";
import { toneOf } from "./widgets/badge.js";
import { button, iconButton } from "./widgets/button.js";
import { icon } from "./widgets/icon.js";
import { empty, note } from "./widgets/notes.js";
import { pageHeader } from "./widgets/panel.js";
import { toasts } from "./widgets/toast.js";

/** @import { ApiError } from "./api.js" */
/** @import { Status } from "./replies.js" */

/** @param {Status} status */
function menu({ problems }) {
  const pressing = problems.filter(({ severity }) => severity !== "notice");
  return SECTIONS.map(({ path, title, icon: name }) => {
    const own = pressing.filter((problem) => path === "" || kindOf(problem).section === path);
    const attributes = { href: addressOf(path), "aria-current": path === currentAddress().section && "page" };
    const tally = own.length > 0 && {
      class: `tally ${toneOf(own[0].severity)}`,
      "aria-label": counted(own.length, "problem"),
    };
    return h("a", attributes, icon(name), title, tally && h("span", { role: "img", ...tally }, own.length));
  });
}

/**
 * @param {Status} status
 * @param {ApiError | null} failure
 */
function standing({ caller, now }, failure) {
  return [
    h(
      "p",
      { class: `freshness ${failure ? "bad" : "good"}` },
      failure ? "Stale" : "Live",
      h("span", {}, `${clock(now)} UTC`),
    ),
    h(
      "p",
      { class: "caller" },
      h("strong", {}, caller.name),
      h("span", {}, isAdmin() ? "role admin" : "viewer, read-only"),
    ),
  ];
}

/**
 * @param {Status} status
 * @param {ApiError} failure
 */
function staleBanner({ now }, { code, message }) {
  const title = code === "unreachable" ? message : `The server gives no status: ${message}`;
  // Its age changes with each try, and a screen reader would read the whole alert again.
  const since = h("span", { "aria-hidden": "true" }, `, ${age(serverNow() - Date.parse(now))} ago`);
  const body = ["What you see is stale: it is from ", clock(now), " UTC", since, ". The console keeps trying."];
  return note("bad", title, body, button("Try now", refreshAll));
}

/**
 * @param {() => void} signOut
 * @param {AbortSignal} until
 */
export function showShell(signOut, until) {
  const [nav, facts] = [h("nav", { "aria-label": "Sections" }), h("div", { class: "standing" })];
  const [banner, main] = [h("div", { class: "banner", role: "alert" }), h("main", { id: "main", tabindex: -1 })];
  /** @param {Event} event */
  function skip(event) {
    event.preventDefault();
    main.focus();
  }
  document.body.replaceChildren(
    h("a", { class: "skip", href: "#main", onclick: skip }, "Skip to content"),
    h(
      "div",
      { class: "shell" },
      h(
        "header",
        { class: "sidebar" },
        h("a", { class: "brand", href: "#/" }, h("img", { src: "console/logo.svg", alt: "" }), "Shardwright"),
        nav,
        facts,
        h(
          "div",
          { class: "tools" },
          iconButton("contrast", "Switch between dark and light", toggleTheme),
          iconButton("help", "Keyboard shortcuts", showShortcuts),
          iconButton("exit", "Sign out", signOut),
        ),
      ),
      h("div", { class: "content" }, banner, main),
    ),
    toasts,
  );

  let page = new AbortController();
  function showPage() {
    page.abort();
    page = new AbortController();
    const { section: path, id } = currentAddress();
    const section = SECTIONS.find((section) => section.path === path);
    const build = id ? section?.detail : section?.page;
    const content = build?.(page.signal, id) ?? [
      pageHeader("No such page"),
      empty("This address leads nowhere.", "Choose a section from the menu."),
    ];
    for (const dialog of document.querySelectorAll("dialog")) dialog.close();
    main.replaceChildren(...nodes(content));
    patch(nav, menu(currentStatus()));
    document.title = `${section?.title ?? "No such page"} · Shardwright`;
  }
  function onNavigation() {
    showPage();
    scrollTo(0, 0);
    main.focus({ preventScroll: true });
  }
  addEventListener("hashchange", onNavigation, { signal: until });
  // A link to the present address fires no `hashchange`, but should still bring its item into view.
  main.addEventListener("click", ({ target }) => {
    if (target instanceof Element && target.closest("a")?.hash === location.hash) onNavigation();
  });
  until.addEventListener("abort", () => {
    page.abort();
    toasts.replaceChildren();
  });
  listenForShortcuts(until);
  showPage();

  let role = currentStatus().caller.role;
  watchStatus((status, failure) => {
    patch(nav, menu(status));
    patch(facts, standing(status, failure));
    patch(banner, failure && staleBanner(status, failure));
    main.classList.toggle("stale", failure !== null);
    if (status.caller.role !== role) showPage();
    role = status.caller.role;
  }, until);
}

// What holds on every page: the keyboard, live refresh, the themes and narrow screens.

import assert from "node:assert/strict";
import { test } from "node:test";
import { button, row, see, setUp, visit } from "./browser.js";
import { eventually } from "./server.js";

const { server, open } = setUp();

const focused = (page) => page.evaluate(() => document.activeElement.textContent);
const heading = (page, name) => page.getByRole("heading", { name, exact: true, level: 1 }).waitFor();

async function press(page, ...keys) {
  for (const key of keys) await page.keyboard.press(key);
}

/** Runs in the page. Gives the texts whose contrast is below what WCAG's level AA asks for. */
function faintTexts() {
  const pen = new OffscreenCanvas(1, 1).getContext("2d", { willReadFrequently: true });
  function luminance(layers) {
    for (const colour of layers) {
      pen.fillStyle = colour;
      pen.fillRect(0, 0, 1, 1);
    }
    const [red, green, blue] = [...pen.getImageData(0, 0, 1, 1).data].map(
      (byte) => ((byte / 255 + 0.055) / 1.055) ** 2.4,
    );
    return 0.2126 * red + 0.7152 * green + 0.0722 * blue + 0.05;
  }
  const backgrounds = (element) =>
    element ? [...backgrounds(element.parentElement), getComputedStyle(element).backgroundColor] : [];
  const hasText = (element) =>
    element.checkVisibility() && [...element.childNodes].some((node) => node.nodeValue?.trim());
  const isFaint = (element) => {
    const { color, fill } = getComputedStyle(element);
    const pair = [luminance([element instanceof SVGElement ? fill : color]), luminance(backgrounds(element))];
    return Math.max(...pair) / Math.min(...pair) < 4.5;
  };
  return [...document.body.querySelectorAll("*")]
    .filter(hasText)
    .filter(isFaint)
    .map((element) => element.textContent);
}

test("a transaction is found and aborted with the keyboard alone", async (t) => {
  const id = await server.holdLock(t);
  const page = await open(t);
  await press(page, "Tab");
  assert.equal(await focused(page), "Skip to content");
  assert.notEqual(await page.evaluate(() => getComputedStyle(document.activeElement).outlineStyle), "none");
  await press(page, "Enter");
  await page.locator("main:focus").waitFor();

  await press(page, "?");
  await page.getByRole("dialog", { name: "Keyboard shortcuts" }).waitFor();
  await press(page, "Escape", "g", "t");
  await see(page, id);
  await press(page, "/", "g", "s", "?");
  assert.equal(await page.getByLabel("Transaction id").inputValue(), "gs?");
  await press(page, "Escape", "j", "j", "k");
  assert.equal(await focused(page), id);
  await press(page, "Enter");
  await button(page, "Abort…").waitFor();
  await press(page, "Tab", "Tab", "Tab", "Enter", "Escape");
  await page.getByRole("dialog").waitFor({ state: "detached" });
  assert.equal(await focused(page), "Abort…");
  // A second `down` is a repeat, as from a key that is held.
  await page.keyboard.down("Enter");
  await page.keyboard.down("Enter");
  await page.keyboard.up("Enter");
  await page.keyboard.type("by keyboard\n");
  await see(page, "Why it rolled back");
  assert.equal((await server.lastAudit()).reason, "by keyboard");

  const sections = {
    s: "Sagas",
    e: "Events",
    h: "Shards",
    b: "Tables",
    p: "Plugins",
    q: "SQL",
    a: "Audit",
    c: "Config",
    o: "Overview",
  };
  for (const [key, title] of Object.entries(sections)) {
    await press(page, "g", key);
    await heading(page, title);
  }
  await visit(page, "nowhere");
  await heading(page, "No such page");
});

test("a refresh keeps the focus, typed text and a selection", async (t) => {
  const page = await open(t, "transactions", { prepare: (page) => page.clock.install() });
  const afterPolls = (locator) => eventually(() => page.clock.runFor(2000).then(() => locator.isVisible()));
  await page.getByLabel("Transaction id").fill("half an id");
  const { id } = await server.transfer();
  await afterPolls(row(page, id));
  await page.keyboard.type(", and more");
  assert.equal(await page.getByLabel("Transaction id").inputValue(), "half an id, and more");

  await press(page, "Escape");
  await page.getByRole("link", { name: id }).selectText();
  const newer = await server.transfer();
  await afterPolls(page.locator("[data-held*=selected]"));
  assert.equal(await page.evaluate(() => getSelection().toString()), id);
  await page.getByRole("heading", { level: 1 }).click();
  await afterPolls(row(page, newer.id));

  await press(page, "j");
  const newest = await server.transfer();
  await afterPolls(page.locator("[data-held*=row]"));
  await press(page, "r");
  await row(page, newest.id).waitFor();
  assert.equal(await focused(page), newer.id);
});

test("polling stops in a hidden tab, and waits for a slow answer", async (t) => {
  // Headless Chromium never hides a tab, and only the page itself can tell at once that it has sent nothing.
  function instrument() {
    const fetchNow = window.fetch;
    Object.assign(window, { sent: 0, isHidden: false, gate: null });
    Object.defineProperty(document, "hidden", { get: () => window.isHidden });
    window.fetch = async (url, options) => {
      window.sent += url === "admin/status";
      await window.gate;
      return fetchNow(url, options);
    };
  }
  const page = await open(t, "config", {
    prepare: (page) => Promise.all([page.clock.install(), page.addInitScript(instrument)]),
  });
  const sent = () => page.evaluate(() => window.sent);
  async function setHidden(isHidden) {
    await page.evaluate((isHidden) => {
      window.isHidden = isHidden;
      document.dispatchEvent(new Event("visibilitychange"));
    }, isHidden);
  }
  await setHidden(true);
  const before = await sent();
  for (let round = 0; round < 10; round++) await page.clock.runFor(2000);
  assert.equal(await sent(), before);

  await page.evaluate(() => void (window.gate = new Promise(() => {})));
  await setHidden(false);
  await eventually(() => page.clock.runFor(2000).then(async () => (await sent()) > before));
  await page.clock.runFor(20_000);
  assert.equal(await sent(), before + 1);
});

test("the theme follows the system until it is switched", async (t) => {
  const page = await open(t, "", { colorScheme: "dark" });
  const isDark = () => page.evaluate(() => Number(/\d+/.exec(getComputedStyle(document.body).backgroundColor)) < 128);
  assert.ok(await isDark());
  await button(page, "Switch between dark and light").click();
  await page.reload();
  await heading(page, "Overview");
  assert.ok(!(await isDark()));
  await press(page, "d");
  assert.ok(await isDark());
  await page.emulateMedia({ colorScheme: "light" });
  assert.ok(!(await isDark()));
});

test("every page fits 400 px, and has enough contrast in both themes", async (t) => {
  const [saga, transaction] = [await server.stuckSaga(90), await server.holdLock(t)];
  const page = await open(t, "", { viewport: { width: 400, height: 800 } });
  const lists = ["", "transactions", "sagas", "events", "shards", "tables", "plugins", "sql", "audit", "config"];
  for (const address of [...lists, `sagas/${saga}`, `transactions/${transaction}`]) {
    await visit(page, address);
    await page.waitForFunction(() => !document.querySelector(".loading"));
    assert.equal(await page.getByText("could not be loaded").count(), 0, address);
    assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), 400, address);
    for (const colorScheme of ["light", "dark"]) {
      await page.emulateMedia({ colorScheme });
      assert.deepEqual(await page.evaluate(faintTexts), [], `${address} in ${colorScheme}`);
    }
  }
});

// Chromium and a server for one file of tests. Every test also checks that its page broke no rule.

import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { createRequire } from "node:module";
import { delimiter, join } from "node:path";
import { after, before } from "node:test";
import { Server } from "./server.js";

// The package is in the cache, and only `require` follows NODE_PATH there.
const { chromium } = createRequire(import.meta.url)("playwright-core");

const FLAGS = [
  "--disable-gpu",
  "--disable-quic",
  "--disable-background-networking",
  "--disable-component-update",
  "--disable-sync",
];

/** Chromium logs each refusal, and tests cause those on purpose. The console's files must load while the server runs. */
function isRefusedRequest(message) {
  if (!message.text().startsWith("Failed to load resource")) return false;
  return /\/(admin|v1)\//.test(message.location().url) || message.text().includes("net::ERR_CONNECTION_");
}

function findChromium() {
  const found = process.env.PATH.split(delimiter)
    .map((folder) => join(folder, "chromium"))
    .find(existsSync);
  return found ?? assert.fail("chromium is not on the PATH");
}

export function setUp(moreConfig) {
  const server = new Server();
  let browser;
  before(async () => {
    const created = server.create(moreConfig);
    browser = await chromium.launch({ executablePath: findChromium(), args: FLAGS });
    await created;
  });
  after(() => Promise.all([browser?.close(), server.remove()]));

  /** `prepare` gets the page before anything is loaded. A `token` of null leaves it signed out. */
  async function open(t, address = "", { token = server.token, base = `${server.url}/`, prepare, ...options } = {}) {
    const context = await browser.newContext({ viewport: { width: 1280, height: 900 }, ...options });
    context.setDefaultTimeout(15_000);
    const [page, faults] = [await context.newPage(), []];
    page.on("pageerror", (error) => faults.push(error.stack));
    page.on(
      "console",
      (message) => message.type() === "error" && !isRefusedRequest(message) && faults.push(message.text()),
    );
    page.on("request", (request) => request.url().startsWith(base) || faults.push(`a request to ${request.url()}`));
    await page.addInitScript(() =>
      addEventListener("securitypolicyviolation", (event) => console.error(`violates ${event.violatedDirective}`)),
    );
    t.after(async () => {
      const isInjected = await page.evaluate(
        () => "injected" in window || document.querySelector("body script, img[src=x]") !== null,
      );
      await context.close();
      assert.deepEqual(faults, []);
      assert.ok(!isInjected, "text became markup");
    });
    await prepare?.(page);
    await page.goto(token === null ? base : `${base}#token=${token}`);
    if (token !== null) await visit(page, address);
    return page;
  }
  return { server, open };
}

export async function visit(page, address) {
  await page.getByRole("navigation").waitFor();
  await page.evaluate((hash) => {
    if (location.hash === hash) return;
    location.hash = hash;
    return new Promise((resolve) => addEventListener("hashchange", () => resolve(), { once: true }));
  }, `#/${address}`);
}

export const see = (scope, text) => scope.getByText(text).filter({ visible: true }).first().waitFor();
export const button = (scope, name) => scope.getByRole("button", { name, exact: true });
export const panel = (page, name) => page.getByRole("region", { name, exact: true });
export const row = (scope, text) => scope.locator("[data-row]").filter({ hasText: text });

/** Fills in the open dialog, and waits until its action has succeeded. */
export async function confirm(page, verb, reason) {
  const dialog = page.getByRole("dialog");
  if (reason) await dialog.getByLabel("Reason").fill(reason);
  await button(dialog, verb).click();
  await dialog.waitFor({ state: "detached" });
}

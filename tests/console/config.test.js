// The pages that follow the config and the plugin folder: tables, plugins, and the reload.

import assert from "node:assert/strict";
import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { test } from "node:test";
import { button, confirm, panel, row, see, setUp, visit } from "./browser.js";
import { HOSTILE } from "./server.js";

const { server, open } = setUp(`
tables.ledger = { key = "id", strategy = "range", params.ranges = [{ shard = "eu", from = 9007199254740993 }], params.default = "us" }
tables.orders = { key = "id", strategy = "custom" }
`);

const STRATEGY = readFileSync(new URL("../../plugins/prebuilt/modulo.wasm", import.meta.url));

const card = (page, name) => page.getByRole("article", { name });

test("tables show their placements and spread, and a key is routed with all its digits", async (t) => {
  await server.run({ sql: "INSERT INTO accounts VALUES (7, 'Seven', 0), (10, 'Ten', 0)" });
  const page = await open(t, "tables");
  await button(card(page, "accounts"), "Count rows").click();
  await see(page, "8 rows");
  assert.equal(await page.locator(".spread").textContent(), "ap2 · 25%eu4 · 50%us2 · 25%");
  assert.deepEqual(
    await page.locator(".spread rect").evaluateAll((bars) => bars.map((bar) => bar.getAttribute("width"))),
    ["50.00%", "100.00%", "50.00%"],
  );
  await card(page, "ledger").getByText("Params").click();
  await see(page, "9007199254740993");

  await page.getByLabel("Table", { exact: true }).selectOption("accounts");
  for (const [key, answer] of [
    ["9007199254740993", "It goes to ap"],
    ["9007199254740992", "It goes to us"],
    [HOSTILE, "No shard was found"],
  ]) {
    await page.getByLabel("Key", { exact: true }).fill(key);
    await button(page, "Find shard").click();
    await see(page, answer);
  }
});

test("a plugin is tried, uploaded for the table that waits for it, and deleted", async (t) => {
  const page = await open(t);
  await row(page, "Table waiting").getByRole("link", { name: "Open table" }).click();
  await card(page, "orders").getByRole("link", { name: "Open plugins" }).click();
  const plugin = row(panel(page, "Installed"), "custom");
  await see(plugin, "missing");
  const choose = (buffer) =>
    page.getByLabel("File").setInputFiles({ name: "custom.wasm", mimeType: "application/wasm", buffer });

  await choose(Buffer.from(HOSTILE));
  await button(page, "Upload…").click();
  await see(page, "invalid_plugin");
  await choose(STRATEGY);
  await button(page, "Dry run").click();
  await see(page, "The plugin custom is valid");
  assert.ok(!existsSync(server.file("plugins/custom.wasm")));

  await button(page, "Upload…").click();
  await see(page.getByRole("dialog"), "orders will be active");
  await confirm(page, "Add plugin");
  await see(plugin, "active");
  assert.deepEqual(readFileSync(server.file("plugins/custom.wasm")), STRATEGY);

  await button(plugin, "Delete…").click();
  await see(page.getByRole("dialog"), "orders will be pending");
  await confirm(page, "Delete plugin", "old & unused");
  assert.equal((await server.lastAudit()).reason, "old & unused");
  await see(plugin, "retained");
  assert.ok(!existsSync(server.file("plugins/custom.wasm")));
});

test("a broken plugin's problem leads to its load error", async (t) => {
  writeFileSync(server.file("plugins/broken.wasm"), HOSTILE);
  const page = await open(t);
  await row(page, "Plugin failed").getByRole("link", { name: "Open plugin" }).click();
  const { plugins } = await server.get("/admin/plugins?state=failed");
  await see(page.locator("tr:focus"), plugins[0].error.replaceAll("`", ""));
});

test("a reload says what it applied, and a bad config changes nothing", async (t) => {
  const page = await open(t, "config");
  await see(page, (await server.get("/admin/status")).log_id);
  server.editConfig((config) => `${config}limits.nonsense = 1\n`);
  await button(page, "Reload config…").click();
  await button(page, "Reload").click();
  await see(page.getByRole("dialog"), "invalid_config");

  server.editConfig((config) =>
    config.replace("limits.nonsense = 1", "limits.body_bytes = 100000").replace('"modulo"', '"hash"'),
  );
  await confirm(page, "Reload", "new strategy");
  assert.equal((await server.lastAudit()).reason, "new strategy");
  await see(page.locator(".note", { hasText: "Not applied until a restart" }), "limits.body_bytes");
  await see(page.locator(".note.good"), "tables.accounts");
  await see(page, "A restart is needed");
  await visit(page, "tables");
  await see(card(page, "accounts").locator(".note", { hasText: "another placement" }), "hash");
  await see(card(page, "accounts"), "until you rebalance it");
});

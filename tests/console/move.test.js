// Moves of one key, pinned keys, and indexes that are unique over all shards.

import assert from "node:assert/strict";
import { test } from "node:test";
import { button, confirm, panel, row, see, setUp } from "./browser.js";
import { HOSTILE, VIEWER_TOKEN, eventually } from "./server.js";

/** JavaScript would round this to its even neighbour. The strategy puts it on `ap`. */
const BIG = "9007199254740993";

const { server, open } = setUp(`
tables.invoices = { key = "account", strategy = "modulo" }
tables.visits = { key = ["region", "id"], strategy = "hash" }
tables.users = { key = "id", strategy = "modulo", shards = ["us", "eu"] }
tables.coupons = { key = "id", strategy = "modulo", shards = ["ap", "eu"] }
`);

const card = (page, name) => page.getByRole("article", { name, exact: true });
const latest = (table) => server.get(`/admin/tables/${table}/rebalance`);
const finished = (table) => eventually(async () => (await latest(table)).state === "done");
const applySchema = (sql) => server.must("POST", "/admin/schema", { sql });
const shardOf = async (table, key) =>
  (await server.must("POST", "/admin/route", `{"table": "${table}", "key": ${key}}`)).shard;

async function dryRun(page, table, key, target) {
  const dialog = page.getByRole("dialog");
  await button(card(page, table), "Move a key…").click();
  await dialog.getByLabel("Key", { exact: true }).fill(key);
  await dialog.getByLabel("To shard").selectOption({ label: target });
  await button(dialog, "Dry run").click();
  return dialog;
}

async function pins(page, table) {
  await card(page, table).getByText("active").waitFor();
  await card(page, table).getByText("Pinned keys", { exact: true }).click();
  return card(page, table).getByRole("listitem");
}

test("a key moves with all its digits and with the rows of its other tables, and is unpinned again", async (t) => {
  await applySchema("CREATE TABLE invoices (account BIGINT, number INT, PRIMARY KEY (account, number))");
  await server.run(
    { sql: `INSERT INTO accounts VALUES (${BIG}, 'Large', 0)` },
    { sql: `INSERT INTO invoices VALUES (${BIG}, 1), (${BIG}, 2)` },
  );
  const page = await open(t, "tables", { viewport: { width: 400, height: 800 } });
  const dialog = await dryRun(page, "accounts", BIG, "eu");
  await see(dialog, "3 rows would move");
  await see(panel(page, "invoices"), "2 rows from ap to eu");
  assert.equal(await shardOf("accounts", BIG), "ap");
  await confirm(page, "Move key", "a large tenant");
  assert.equal((await server.lastAudit()).reason, "a large tenant");
  await see(card(page, "accounts"), "with 3 rows moved");
  assert.equal(await shardOf("invoices", BIG), "eu");

  const viewed = await open(t, "tables", { token: VIEWER_TOKEN });
  assert.match(await button(card(viewed, "accounts"), "Move a key…").getAttribute("title"), /needs the role admin/);

  const pin = await pins(page, "accounts");
  await see(pin, `${BIG} on eu`);
  assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), 400);
  await button(pin, "Unpin…").click();
  await see(panel(page, "invoices"), "2 rows from eu to ap");
  await confirm(page, "Unpin key");
  await finished("accounts");
  await card(page, "accounts").getByText("Pinned keys").waitFor({ state: "detached" });
  assert.equal(await shardOf("invoices", BIG), "ap");
});

test("a key of several columns is an array, and a refused key stays in the form", async (t) => {
  await applySchema("CREATE TABLE visits (region TEXT, id BIGINT, PRIMARY KEY (region, id))");
  await server.run({ sql: `INSERT INTO visits VALUES ($1, ${BIG})`, params: [HOSTILE] });
  const key = `[${JSON.stringify(HOSTILE)}, ${BIG}]`;
  const home = await shardOf("visits", key);
  const target = home === "eu" ? "us" : "eu";
  const page = await open(t, "tables");
  const dialog = await dryRun(page, "visits", "7", target);
  await see(dialog.getByRole("alert"), "The dry run did not succeed");
  await dialog.getByLabel("Key", { exact: true }).fill(key);
  await button(dialog, "Dry run").click();
  await see(dialog, `1 row from ${home} to ${target}`);
  await confirm(page, "Move key");
  await see(card(page, "visits"), "with 1 row moved");

  await button(await pins(page, "visits"), "Unpin…").click();
  await see(dialog, `1 row from ${target} to ${home}`);
  await button(dialog, "Go back").click();
  await dryRun(page, "visits", key, "Unpin: where the strategy puts it");
  await confirm(page, "Unpin key");
  await finished("visits");
  assert.equal(await shardOf("visits", key), home);
});

test("a move is refused if another has changed the placement since its dry run", async (t) => {
  const page = await open(t, "tables");
  const dialog = await dryRun(page, "accounts", "1", "us");
  await see(dialog, "1 row would move");
  await server.must("POST", "/admin/tables/accounts/move", { key: 1, to: "ap" });
  await finished("accounts");
  await button(dialog, "Move key").click();
  await see(dialog.getByRole("alert"), "make another dry run");
  assert.equal(await shardOf("accounts", 1), "ap");
});

test("an obstacle keeps a move off", async (t) => {
  await applySchema("CREATE TABLE users (id BIGINT PRIMARY KEY, email TEXT)");
  await server.run({ sql: "INSERT INTO users VALUES (0, 'ann@example.com'), (1, 'ann@example.com')" });
  const dialog = await dryRun(await open(t, "tables"), "users", "1", "ap");
  await see(dialog.locator(".note.bad"), "shard ap has no table users");
  assert.deepEqual(await dialog.getByRole("button").allTextContents(), ["Close"]);
});

test("a unique index with duplicates is a problem, and is ready once they are mended", async (t) => {
  server.editConfig((config) => config.replace("tables.users = {", 'tables.users = { unique = ["email"],'));
  await server.must("POST", "/admin/reload");
  const page = await open(t);
  await row(page, "Unique index not built").getByRole("link", { name: "Open table" }).click();
  const index = card(page, "users").getByRole("group", { name: "Unique email" });
  await see(index, "has duplicates");
  await see(index, "ann@example.com");
  await server.run({ sql: "DELETE FROM users WHERE id = 1" });
  await see(index.locator(".badge"), "ready");
});

test("the keys that a cancel cannot take back are counted and marked", async (t) => {
  await applySchema("CREATE TABLE coupons (id BIGINT PRIMARY KEY, code TEXT UNIQUE)");
  const values = Array.from({ length: 50 }, (_, at) => `(${2 * at}, 'code ${at}')`);
  await server.run({ sql: `INSERT INTO coupons VALUES ${values.join(", ")}` });
  server.editConfig((config) => config.replace('shards = ["ap", "eu"]', 'shards = ["eu", "ap"]'));
  await server.must("POST", "/admin/reload");
  await server.must("POST", "/admin/tables/coupons/rebalance", { rows_per_second: 2 });
  await eventually(async () => (await latest("coupons")).rows_moved > 0);
  await server.must("POST", "/admin/tables/coupons/rebalance/pause");
  // Coupon 0 has left `ap`, and another row there takes its code.
  await server.run({ sql: "UPDATE coupons SET code = 'code 0' WHERE id = 98" });
  await server.must("POST", "/admin/tables/coupons/rebalance/cancel");

  const page = await open(t, "tables");
  await see(card(page, "coupons"), "The cancel could not take back 1 key");
  await card(page, "coupons").getByText("Pinned keys", { exact: true }).first().click();
  await see(card(page, "coupons").getByRole("listitem").filter({ hasText: "0 on eu" }), "left over");
});

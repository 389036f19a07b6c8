import assert from "node:assert/strict";
import { test } from "node:test";
import { button, confirm, panel, row, see, setUp, visit } from "./browser.js";
import { HOSTILE, VIEWER_TOKEN, eventually } from "./server.js";

const placement = (name, shards) =>
  `tables.${name} = { key = "id", strategy = "${name === "notes" ? "hash" : "modulo"}", shards = ${JSON.stringify(shards)} }`;

const { server, open } = setUp(`
${placement("orders", ["ap", "eu"])}
${placement("items", ["ap", "eu"])}
${placement("coupons", ["eu", "us"])}
${placement("notes", ["ap", "eu", "us"])}
`);

const card = (page, name) => page.getByRole("article", { name, exact: true });
const progress = (page) => page.getByRole("group", { name: "Rebalancing" });
const latest = (table) => server.get(`/admin/tables/${table}/rebalance`);

function applySchema(table, columns = "") {
  const sql = `CREATE TABLE ${table} (id BIGINT PRIMARY KEY${columns})`;
  return server.must("POST", "/admin/schema", { sql, name: `${table}.sql` });
}

async function create(table, rows, columns) {
  await applySchema(table, columns);
  const values = Array.from({ length: rows }, (_, id) => `(${id})`);
  await server.run({ sql: `INSERT INTO ${table} (id) VALUES ${values.join(", ")}` });
}

async function place(tables, shards) {
  for (const name of tables) {
    server.editConfig((config) => config.replace(new RegExp(`^tables\\.${name} .*`, "m"), placement(name, shards)));
  }
  await server.must("POST", "/admin/reload");
}

test("a pending table is surveyed, rebalanced slowly, paused, and resumed without a limit", async (t) => {
  for (const table of ["orders", "items"]) await create(table, 300);
  await place(["orders", "items"], ["ap", "eu", "us"]);
  for (const table of ["orders", "items"]) await applySchema(table);
  const page = await open(t, "tables");
  const dialog = page.getByRole("dialog");
  await button(card(page, "orders"), "Rebalance…").click();
  await see(dialog, "400 rows would move");
  await see(panel(page, "items"), "50 rows from ap to us");
  const spread = (name) => panel(page, "orders").getByRole("group", { name }).locator(".spread").textContent();
  assert.equal(await spread("Before"), "ap150 · 50%eu150 · 50%us0 · 0%");
  assert.equal(await spread("After"), "ap100 · 33%eu100 · 33%us100 · 33%");
  assert.deepEqual((await server.get("/admin/rebalances")).rebalances, []);

  await dialog.getByLabel("Rows per second").fill("-1");
  assert.equal(await dialog.locator("input:invalid").count(), 1);
  await dialog.getByLabel("Rows per second").fill("2");
  await confirm(page, "Start rebalancing", "a third shard");
  assert.equal((await server.lastAudit()).reason, "a third shard");
  await see(progress(page), /[1-9]\d* of about 400 rows/);
  await see(progress(page), "2 rows per second");
  await see(card(page, "items"), "Its rows move with those of orders");
  assert.deepEqual(await card(page, "orders").locator(".badge").allTextContents(), ["rebalancing", "running"]);
  assert.equal(await button(card(page, "orders"), "Check placement").count(), 0);

  await button(progress(page), "Change rate…").click();
  await dialog.getByLabel("Rows per second").fill("3");
  await confirm(page, "Change rate");
  await see(progress(page), "3 rows per second");
  for (const [rate, limit] of [
    ["", 3],
    ["0", null],
  ]) {
    await visit(page, "tables");
    await button(progress(page), "Pause…").click();
    await confirm(page, "Pause rebalancing");
    await button(progress(page), "Resume…").waitFor();
    await visit(page, "");
    await button(row(page, "Rebalancing paused"), "Resume…").click();
    await dialog.getByLabel("Rows per second").fill(rate);
    await confirm(page, "Resume rebalancing");
    assert.equal((await latest("orders")).rows_per_second, limit);
  }
  await visit(page, "tables");
  await see(card(page, "items"), /Rebalanced .* ago, with 400 rows moved/);
  await see(card(page, "orders"), "active");
});

test("a failing rebalancing shows its error, a viewer cannot steer it, and a cancel takes its rows back", async (t) => {
  await place(["orders", "items"], ["ap", "eu"]);
  await server.must("POST", "/admin/tables/orders/rebalance", { rows_per_second: 2 });
  await eventually(async () => (await latest("orders")).rows_moved > 0);
  await server.must("POST", "/admin/shards/ap/drain");
  const page = await open(t, "", { viewport: { width: 400, height: 800 } });
  await row(page, "Rebalancing failing").getByRole("link", { name: "Open table" }).click();
  await see(progress(page), "failing");
  await see(progress(page), "shard_unavailable");
  assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), 400);

  const viewed = await open(t, "tables", { token: VIEWER_TOKEN });
  for (const name of ["Pause…", "Change rate…", "Cancel…", "Check placement"]) {
    assert.match(await button(viewed, name).first().getAttribute("title"), /needs the role admin/);
  }

  await button(progress(page), "Cancel…").click();
  await confirm(page, "Cancel rebalancing", "not today");
  assert.equal((await server.lastAudit()).reason, "not today");
  await see(progress(page), "Cancelled: moving rows back");
  assert.equal(await button(progress(page), "Cancel…").count(), 0);
  await server.must("POST", "/admin/shards/ap/resume");
  await server.must("POST", "/admin/tables/orders/rebalance/resume", { rows_per_second: 0 });
  await see(card(page, "orders"), "A rebalancing was taken back");
  await see(card(page, "orders"), "pending");
  assert.ok(await button(card(viewed, "orders"), "Rebalance…").isDisabled());
  await place(["orders", "items"], ["ap", "eu", "us"]);
});

test("an obstacle keeps the start off, and a warning does not", async (t) => {
  await create("coupons", 4, ", code TEXT UNIQUE");
  await place(["coupons"], ["eu", "ap"]);
  const page = await open(t, "tables");
  const dialog = page.getByRole("dialog");
  await button(card(page, "coupons"), "Rebalance…").click();
  await see(dialog.locator(".note.bad"), "shard ap has no table coupons");
  assert.deepEqual(await dialog.getByRole("button").allTextContents(), ["Close"]);
  await button(dialog, "Close").click();

  await applySchema("coupons", ", code TEXT UNIQUE");
  await button(card(page, "coupons"), "Rebalance…").click();
  await see(dialog.locator(".note.warn"), "unique within each shard only");
  await confirm(page, "Start rebalancing");
  await see(card(page, "coupons"), "with 2 rows moved");
});

test("a start is refused if a reload has changed the placement since its dry run", async (t) => {
  await place(["coupons"], ["ap", "eu"]);
  const page = await open(t, "tables");
  const dialog = page.getByRole("dialog");
  await button(card(page, "coupons"), "Rebalance…").click();
  await see(dialog, "4 rows would move");
  const before = await latest("coupons");

  await place(["coupons"], ["eu", "us"]);
  await button(dialog, "Start rebalancing").click();
  await see(dialog.getByRole("alert"), "make another dry run");
  assert.deepEqual(await latest("coupons"), before);

  await button(dialog, "Go back").click();
  await button(card(page, "coupons"), "Rebalance…").click();
  await see(dialog, "2 rows from ap to us");
  await confirm(page, "Start rebalancing");
  await see(card(page, "coupons"), "active");
});

test("a check shows misplaced keys as they are, and moves their rows", async (t) => {
  await server.must("POST", "/admin/schema", { sql: "CREATE TABLE notes (id TEXT PRIMARY KEY)" });
  const { shard } = await server.must("POST", "/admin/route", { table: "notes", key: HOSTILE });
  await server.run(
    { shard: shard === "eu" ? "us" : "eu", sql: "INSERT INTO notes VALUES ($1)", params: [HOSTILE] },
    { shard: "eu", sql: "INSERT INTO accounts VALUES (9007199254740993, 'Astray', 0)" },
  );
  const page = await open(t, "tables");
  const dialog = page.getByRole("dialog");
  await button(card(page, "notes"), "Check placement").click();
  await see(dialog, JSON.stringify(HOSTILE));
  await button(dialog, "Go back").click();

  await button(card(page, "accounts"), "Check placement").click();
  await see(dialog, "1 row on the wrong shard");
  await see(dialog, "1 row from eu to ap");
  await see(dialog, "9007199254740993");
  await confirm(page, "Move rows", "restored on the wrong shard");
  assert.equal((await server.lastAudit()).reason, "restored on the wrong shard");
  await see(card(page, "accounts"), "with 1 row moved");
  await button(card(page, "accounts"), "Check placement").click();
  await see(dialog, "Every row is on its shard");
});

test("a check that outlasts its page opens no dialog over the next", async (t) => {
  const page = await open(t, "tables", { prepare: (page) => page.route("**/check", () => {}) });
  await Promise.all([page.waitForRequest("**/check"), button(card(page, "accounts"), "Check placement").click()]);
  await Promise.all([
    page.waitForEvent("requestfailed", (request) => request.url().endsWith("/check")),
    visit(page, "shards"),
  ]);
  await see(page, "eu.db");
  assert.equal(await page.locator("dialog, .toast").count(), 0);
});

test("a shard is retired only once its rows have left, and the refusal names the steps", async (t) => {
  const page = await open(t, "shards");
  await button(row(page, "us.db"), "Retire…").click();
  await button(page, "Retire shard").click();
  await see(page.getByRole("dialog"), "give the table shards without us");

  const tables = ["accounts", "orders", "items", "coupons", "notes"];
  await place(tables, ["ap", "eu"]);
  for (const table of tables) {
    await server.must("POST", `/admin/tables/${table}/rebalance`);
    await eventually(async () => (await latest(table)).state === "done");
  }
  await confirm(page, "Retire shard", "too costly");
  assert.equal((await server.lastAudit()).reason, "too costly");
  await see(page, "Shard us is retired");
  await see(row(page, "us.db"), "drained");
});

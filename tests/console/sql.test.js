import assert from "node:assert/strict";
import { test } from "node:test";
import { button, panel, row, see, setUp, visit } from "./browser.js";
import { HOSTILE } from "./server.js";

const { server, open } = setUp();

const COUNTING = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 100000000)";

async function run(page, sql, params = "") {
  await page.getByLabel("Params").fill(params);
  await page.getByLabel("Statement").fill(sql);
  await page.keyboard.press("Control+Enter");
}

test("a query shows its plan and its rows, with every digit and with markup as text", async (t) => {
  const owner = `${HOSTILE} [1, "two"], \\ ü`;
  await server.run({
    sql: "INSERT INTO accounts VALUES (9007199254740993, $1, -9223372036854775807)",
    params: [owner],
  });
  const page = await open(t, "sql");
  await run(page, `SELECT id, owner, balance, NULL AS "<b>none</b>" FROM accounts WHERE id = $1`, "[9007199254740993]");
  await see(page, "1 row in");
  assert.deepEqual(await panel(page, "Result").locator("th").allTextContents(), [
    "id",
    "owner",
    "balance",
    "<b>none</b>",
  ]);
  assert.deepEqual(await panel(page, "Result").locator("td").allTextContents(), [
    "9007199254740993",
    owner,
    "-9223372036854775807",
    "NULL",
  ]);
  assert.equal(await row(panel(page, "Plan"), "SELECT").getByRole("link").textContent(), "ap");

  await visit(page, "shards");
  await visit(page, "sql");
  assert.equal(await page.getByLabel("Params").inputValue(), "[9007199254740993]");
  await button(page, "Plan only").click();
  await see(panel(page, "Plan"), "skip");
  assert.equal(await panel(page, "Result").count(), 0);
  await run(page, "explain SELECT count(*) FROM accounts");
  await see(panel(page, "Plan"), "merge");
});

test("a huge result is cut short, and a slow query can be stopped", async (t) => {
  const page = await open(t, "sql");
  await page.getByLabel("Shard", { exact: true }).selectOption("eu");
  await run(page, `${COUNTING} SELECT i FROM n`);
  await see(page, "There are more rows");
  assert.equal(await panel(page, "Result").locator("td").count(), 200);

  await run(page, `${COUNTING} SELECT count(*) FROM n`);
  await button(page, "Stop").click();
  await see(page, "The query was stopped");
  await run(page, "SELECT * FROM accounts WHERE balance < 0");
  await see(page, "No rows.");
});

test("a write, bad SQL, bad params and a failure in mid-stream are explained", async (t) => {
  const page = await open(t, "sql");
  await run(page, "DELETE FROM accounts");
  await see(page.getByRole("alert"), "read_only");
  await run(page, "SELEKT 1");
  await see(page.getByRole("alert"), "invalid_sql");
  await run(page, "SELECT $1", '[1], "shard": "eu"');
  await see(page.getByRole("alert"), "not a JSON array");
  await run(page, "SELECT json_extract('{}', CASE id WHEN 5 THEN 'bad path' ELSE '$' END) FROM accounts");
  await see(page.getByRole("alert"), /bad path|broke off/);
  assert.equal(await panel(page, "Result").count(), 0);
});

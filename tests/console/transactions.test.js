import assert from "node:assert/strict";
import { test } from "node:test";
import { button, confirm, panel, row, see, setUp, visit } from "./browser.js";
import { HOSTILE, eventually } from "./server.js";

const { server, open } = setUp();

const lane = (page, name) => page.locator(`.lane[data-key="${name}"]`);

test("the list is filtered and paged, and Back returns to the same page of it", async (t) => {
  const ids = [];
  for (let made = 0; made < 27; made++) ids.unshift((await server.transfer("Batch")).id);
  await server.transfer("Other");
  const page = await open(t, "transactions");
  await row(page, "XS-Other").waitFor();

  await page.getByLabel("Name").fill("Batch");
  await row(page, "XS-Other").waitFor({ state: "detached" });
  assert.deepEqual(await page.locator("a.id").allTextContents(), ids.slice(0, 25));
  await button(page, "Next").click();
  await page.getByRole("link", { name: ids[26] }).click();
  await panel(page, "Timeline").waitFor();
  await page.goBack();
  await see(page, "Page 2");
  assert.deepEqual(await page.locator("a.id").allTextContents(), ids.slice(25));
  await button(page, "Previous").click();
  await see(page, ids[0]);

  for (const choose of [
    (page) => page.getByLabel("Shard", { exact: true }).selectOption("ap"),
    (page) => page.getByLabel("State").selectOption("in_doubt"),
    (page) => page.getByLabel("await a shard").check(),
  ]) {
    await visit(page, "transactions?name=Batch");
    await see(page, ids[0]);
    await choose(page);
    await see(page, "Nothing matches these filters");
  }
  await button(page, "Clear filters").click();
  await row(page, "XS-Other").waitFor();
});

test("a look-up shows the timeline with each shard's vote, and an unknown id is not called rolled back", async (t) => {
  const { id } = await server.transfer();
  const page = await open(t, "transactions");
  await page.getByLabel("Transaction id").fill(` ${id} `);
  await page.keyboard.press("Enter");
  await see(lane(page, "Coordinator"), "decided");
  for (const shard of ["eu", "us"]) {
    assert.equal(await lane(page, shard).locator(".badge").textContent(), "prepared");
    assert.deepEqual(await lane(page, shard).locator(".event").allTextContents(), ["prepared", "committed"]);
  }
  assert.equal(await button(page, "Abort…").count(), 0);

  await visit(page, `transactions/${id.replace(/.{8}$/, "00000000")}`);
  await see(page, "That does not mean that it rolled back");
  await visit(page, `transactions/${encodeURIComponent(HOSTILE)}`);
  await page.getByRole("heading", { name: HOSTILE }).waitFor();
  await see(page, "There is no record of this id");
});

test("a blocked transaction leads to its blocker, whose abort frees it", async (t) => {
  const holder = await server.holdLock(t);
  const waiting = server.must("POST", "/v1/transactions", {
    name: "Waiter",
    operations: [{ sql: "UPDATE accounts SET balance = 7 WHERE id = 3" }],
  });
  const waiter = await eventually(async () => (await server.get("/admin/transactions?name=Waiter")).transactions[0]);
  const page = await open(t, `transactions/${waiter.id}`);
  await see(page, "It is blocked on ap");
  await panel(page, "What it waits for").getByRole("link", { name: holder }).click();
  await see(page, "No shard is holding it up");

  await button(page, "Abort…").click();
  await button(page, "Go back").click();
  assert.equal((await server.get(`/admin/transactions/${holder}`)).state, "active");
  await button(page, "Abort…").click();
  await confirm(page, "Abort transaction", "holds the writer");
  await see(page, "Why it rolled back");
  assert.equal((await waiting).state, "committed");
  assert.equal((await server.lastAudit()).reason, "holds the writer");
});

test("an abort that comes too late is refused, and the dialog keeps the reason", async (t) => {
  const id = await server.holdLock(t);
  const page = await open(t, `transactions/${id}`);
  await button(page, "Abort…").click();
  await server.must("POST", `/v1/transactions/${id}/commit`);
  await page.getByLabel("Reason").fill("too slow");
  await page.keyboard.press("Enter");
  await see(page.getByRole("dialog"), "wrong_state");
  assert.equal(await page.getByLabel("Reason").inputValue(), "too slow");
});

test("a shard's error stays text", async (t) => {
  const { reply } = await server.send("POST", "/v1/transactions", {
    operations: [{ sql: "SELECT json_extract('{}', $1) FROM accounts WHERE id = 1", params: [HOSTILE] }],
  });
  const page = await open(t, "transactions?state=rolled_back");
  await see(row(page, reply.id), HOSTILE);
  await page.getByRole("link", { name: reply.id }).click();
  await see(page.locator(".note"), HOSTILE);
});

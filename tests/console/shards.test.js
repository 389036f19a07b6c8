import assert from "node:assert/strict";
import { test } from "node:test";
import { button, confirm, panel, row, see, setUp, visit } from "./browser.js";
import { HOSTILE, eventually } from "./server.js";

const { server, open } = setUp();

test("a shard is drained, checked, resumed and recovered, and the audit list has it all", async (t) => {
  const page = await open(t, "shards");
  await see(page, "No orphans");
  await see(page, "No branch is prepared");
  const eu = row(page, "eu.db");
  await see(eu, "writer");

  await button(eu, "Drain…").click();
  await see(page.getByRole("dialog"), "New work that needs this shard fails");
  await confirm(page, "Drain shard", HOSTILE);
  await see(eu, "drained");
  assert.equal((await server.get("/admin/shards/eu")).state, "drained");

  await button(eu, "Resume…").click();
  await confirm(page, "Resume shard");
  await button(eu, "Drain…").waitFor();
  await button(page, "Deep check").click();
  await see(page, "committed across ap, eu, us");
  await button(eu, "Recover").click();
  await see(page, "Recovery ran on eu");
  await button(page, "Run recovery").click();
  await see(page, "Recovery ran on every shard");

  await visit(page, "audit");
  await see(page, "POST /admin/recover");
  await page.getByLabel("Action", { exact: true }).fill("drain_shard");
  await row(page, "POST /admin/recover").first().waitFor({ state: "detached" });
  await see(row(page, "POST /admin/shards/eu/drain"), HOSTILE);
  await page.getByLabel("Token").fill("oncall");
  await see(page, "Nothing matches these filters");
});

test("a deep check that cannot commit says why", async (t) => {
  await server.holdLock(t);
  const page = await open(t, "shards");
  await button(page, "Deep check").click();
  const check = await eventually(
    async () => (await server.get("/admin/transactions?name=health&state=active")).transactions[0],
  );
  await server.must("POST", `/admin/transactions/${check.id}/abort`);
  await see(page.locator(".note", { hasText: "The deep check failed" }), "cancelled");
});

// SQLite holds nothing prepared, so these replies are made up.
test("an orphan is resolved only with an outcome, a reason and a confirmation", async (t) => {
  const orphan = (serial, more) => ({
    id: `9b1f:${serial}`,
    log_id: "9b1f",
    serial,
    shards: ["eu"],
    age_ms: 7_500_000,
    committed_on: [],
    outcome: null,
    ...more,
  });
  let orphans = [orphan("unknown"), orphan("proven", { committed_on: ["us"], outcome: "commit" })];
  const branch = { shard: "eu", prepared_at: "2026-01-01T00:00:00Z", age_ms: 7_500_000 };
  const branches = [
    { ...branch, name: "sw1:unknown", owner: "other_log", orphan: "9b1f:unknown" },
    { ...branch, name: HOSTILE, owner: "other_program", orphan: null },
  ];
  const sent = [];
  async function prepare(page) {
    await page.route("**/admin/branches?*", (route) =>
      route.fulfill({ json: { branches, next: null, unreachable: ["ap"] } }),
    );
    await page.route("**/admin/orphans?*", (route) =>
      route.fulfill({ json: { orphans, next: null, unreachable: [] } }),
    );
    await page.route("**/admin/orphans/*/resolve", (route) => {
      sent.push([decodeURIComponent(new URL(route.request().url()).pathname), route.request().postDataJSON()]);
      orphans = orphans.slice(1);
      return route.fulfill({ json: { id: "9b1f:unknown", outcome: "rollback", shards: ["eu"] } });
    });
  }
  const page = await open(t, "shards", { prepare });
  await see(panel(page, "Prepared branches"), "No answer from ap");
  await see(row(page, HOSTILE), "2 h 5 min");

  await button(row(page, "9b1f:proven"), "Resolve…").click();
  await see(page, "It has committed on us");
  assert.ok(await page.getByRole("radio", { name: "Roll back" }).isDisabled());
  await page.keyboard.press("Escape");

  await page.getByRole("link", { name: "it is an orphan" }).click();
  await button(page.locator("tr:focus", { hasText: "9b1f:unknown" }), "Resolve…").click();
  await see(page, "that proves nothing");
  const answers = [
    () => page.getByLabel("Reason").fill("not in the ledger"),
    () => page.getByRole("checkbox").check(),
    () => page.getByRole("radio", { name: "Roll back" }).check(),
  ];
  assert.equal(await page.locator("dialog input:invalid").count(), 4);
  for (const answer of answers) {
    await button(page, "Force outcome").click();
    await answer();
  }
  await confirm(page, "Force outcome");
  assert.deepEqual(sent, [
    ["/admin/orphans/9b1f:unknown/resolve", { outcome: "rollback", reason: "not in the ledger" }],
  ]);
  await row(page, "9b1f:unknown").waitFor({ state: "detached" });
});

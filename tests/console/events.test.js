import assert from "node:assert/strict";
import { test } from "node:test";
import { button, confirm, panel, row, see, setUp } from "./browser.js";
import { Receiver } from "./receiver.js";
import { HOSTILE, eventually } from "./server.js";

const receiver = await new Receiver().listen();
const retired = receiver.subscription("retired", "old.topic");
const { server, open } = setUp(receiver.subscription("billing", "order.*") + retired);

const letters = async () => (await server.get("/admin/dead-letters")).dead_letters;

test("dead letters are inspected, retried and dropped", async (t) => {
  const payload = `{"cents": 9007199254740993, "rate": 0.10, "note": ${JSON.stringify(HOSTILE)}}`;
  for (const key of [1, 2, 3, 4]) {
    await server.must(
      "POST",
      "/v1/transactions",
      `{"operations": [{"publish": {"topic": "order.placed", "key": ${key}, "payload": ${payload}}}]}`,
    );
  }
  const [first, second] = await eventually(() => letters().then((all) => all.length === 4 && all));
  const page = await open(t);
  await page.getByRole("link", { name: "Open dead letters" }).click();
  assert.equal(await page.getByLabel("Subscription", { exact: true }).inputValue(), "billing");
  await page.getByRole("link", { name: first.id, exact: true }).click();
  for (const text of ['"cents": 9007199254740993,', '"rate": 0.10,', JSON.stringify(HOSTILE)]) {
    await see(panel(page, "Event"), text);
  }

  await button(page, "Retry…").click();
  await button(page, "Retry delivery").click();
  await see(page.getByRole("dialog"), "delivery_failed");
  receiver.accepts = true;
  await confirm(page, "Retry delivery", "the receiver is back");
  assert.deepEqual(
    receiver.delivered.map(({ id }) => id),
    [first.event_id],
  );

  await button(row(panel(page, "Dead letters"), second.id), "Drop…").click();
  await confirm(page, "Drop dead letter", "a test order");
  assert.equal((await server.lastAudit()).reason, "a test order");
  await row(page, second.id).waitFor({ state: "detached" });

  receiver.accepts = false;
  await button(page, "Retry all on this page…").click();
  await button(page, "Retry all").click();
  await see(page.getByRole("dialog"), "0 delivered, then");
  receiver.accepts = true;
  await confirm(page, "Retry all");
  await see(page, "No dead letters");
  assert.equal(receiver.delivered.length, 3);
});

test("a subscription is paused and resumed, and one that has left the config is forgotten", async (t) => {
  server.editConfig((config) => config.replace(retired, ""));
  await server.must("POST", "/admin/reload");
  const page = await open(t, "events");
  const [billing, removed] = ["billing", "retired"].map((name) => row(panel(page, "Subscriptions"), name));
  await button(billing, "Pause…").click();
  await confirm(page, "Pause subscription");
  await see(billing, "paused");
  await button(billing, "Resume…").click();
  await confirm(page, "Resume subscription");
  await button(billing, "Pause…").waitFor();

  await button(removed, "Forget…").click();
  await confirm(page, "Forget subscription");
  await removed.waitFor({ state: "detached" });
});

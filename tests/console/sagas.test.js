import assert from "node:assert/strict";
import { test } from "node:test";
import { button, confirm, panel, row, see, setUp } from "./browser.js";
import { Receiver } from "./receiver.js";
import { HOSTILE } from "./server.js";

const receiver = await new Receiver().listen();
const { server, open } = setUp(`
sagas = { backoff = "1m", max_backoff = "1m" }
plugins.http.hosts = ["${new URL(receiver.url).host}"]
`);

const summary = (page) => page.locator(".summary-bar");
const actions = (page) => summary(page).getByRole("button").allTextContents();
const reaches = (page, state) => summary(page).getByText(state, { exact: true }).waitFor();

test("a stuck saga shows why, keeps its input's digits, and is resolved only with a reason", async (t) => {
  const page = await open(t, "sagas");
  await see(page, "No sagas yet");
  const id = await server.stuckSaga(
    90,
    `{"cents": 9007199254740993, "rate": 1.10, "note": ${JSON.stringify(HOSTILE)}}`,
  );
  await page.getByLabel("State").selectOption("stuck");
  await row(page, "unexpected_row_count").getByRole("link", { name: id }).click();

  await see(page, "The step debit cannot be compensated");
  assert.deepEqual(await actions(page), ["Retry…", "Pause…"]);
  assert.deepEqual(await page.locator(".lane .badge").allTextContents(), ["stuck", "failed"]);
  assert.equal(
    await panel(page, "Input").locator("pre").textContent(),
    `{\n  "cents": 9007199254740993,\n  "rate": 1.10,\n  "note": ${JSON.stringify(HOSTILE)}\n}`,
  );
  const debit = page.getByRole("article", { name: "debit" });
  await debit.getByText("2 attempts").click();
  await see(row(debit, "rollback 1"), "unexpected_row_count");

  await button(debit, "Resolve…").click();
  await page.getByLabel("Reason").fill("  ");
  await button(page, "Resolve step").click();
  assert.equal(await page.locator("dialog input:invalid").count(), 1);
  await confirm(page, "Resolve step", HOSTILE);
  await reaches(page, "compensated");
  await see(panel(page, "What operators did"), HOSTILE);
  assert.deepEqual(await actions(page), []);
  assert.ok(await row(debit, "rollback 1").isVisible(), "a refresh closed the attempts");
});

test("a running saga is paused, resumed, retried and cancelled", async (t) => {
  const steps = [{ name: "charge", operation: "http", input: { commit: { url: receiver.url } } }];
  const { id } = await server.must("POST", "/v1/sagas", { type: "order", steps, wait: false });
  const page = await open(t, "sagas?type=order");
  await row(page, id).waitFor();
  assert.equal(await row(page, "SG-").count(), 1);
  await page.getByLabel("Saga id").fill(id);
  await button(page, "Look up").click();
  await see(page, "next try in");
  assert.deepEqual(await actions(page), ["Retry…", "Pause…", "Cancel…"]);

  await button(page, "Pause…").click();
  await confirm(page, "Pause saga", "the bank is down");
  await reaches(page, "paused");
  assert.deepEqual(await actions(page), ["Resume…", "Cancel…"]);
  await button(page, "Resume…").click();
  await page.getByLabel("Upgrade").check();
  await confirm(page, "Resume saga");
  await button(page, "Retry…").click();
  await confirm(page, "Retry saga");
  await see(page, /[23] attempts/);
  await button(page, "Cancel…").click();
  await confirm(page, "Cancel saga");
  await reaches(page, "failed");
  const { actions: taken } = await server.get(`/admin/sagas/${id}`);
  assert.deepEqual(
    taken.map(({ action }) => action.split(" ")[0]),
    ["pause", "resume", "retry", "cancel"],
  );
});

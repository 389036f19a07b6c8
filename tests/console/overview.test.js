import assert from "node:assert/strict";
import { test } from "node:test";
import { button, confirm, panel, row, see, setUp } from "./browser.js";
import { eventually } from "./server.js";

const { server, open } = setUp();

test("a healthy server is all clear, and its traffic can be read off the charts", async (t) => {
  const page = await open(t);
  await see(page, "All clear");
  await see(panel(page, "Shard health"), "sqlite");
  assert.deepEqual(await panel(page, "Shard health").locator(".badge").allTextContents(), ["up", "up", "up"]);

  await server.transfer();
  const { samples } = await eventually(() =>
    server.get("/admin/traffic").then((reply) => reply.samples.some(({ committed }) => committed) && reply),
  );
  const sample = samples.find(({ committed }) => committed);
  const chart = page.getByRole("figure", { name: "Throughput" });
  await chart.getByRole("img", { name: /highest value is [1-9]/ }).press("End");
  await eventually(async () => {
    if ((await chart.locator("figcaption").textContent()).includes(`at ${sample.at.slice(11, 19)}`)) return true;
    await page.keyboard.press("ArrowLeft");
  });
  assert.equal(await chart.locator("dd").first().textContent(), String(sample.committed));
  assert.match(await page.getByRole("figure", { name: "Latency" }).locator("dd").first().textContent(), /\d m?s$/);

  await Promise.all([page.waitForRequest(/seconds=900/), page.getByLabel("Time range").selectOption("900")]);
});

test("problems come worst first, and each can be mended from the overview", async (t) => {
  const [saga, transaction] = [await server.stuckSaga(90), await server.holdLock(t)];
  await server.must("POST", "/admin/shards/us/drain");
  const { problems } = await eventually(() =>
    server.get("/admin/status").then((status) => status.problems.length === 3 && status),
  );
  const page = await open(t);
  const attention = panel(page, "Needs attention");
  await see(attention, "1 critical · 1 warning · 1 notice");
  assert.deepEqual(await attention.locator("h3").allTextContents(), [
    "Saga stuck",
    "Long transaction",
    "Shard drained",
  ]);
  assert.deepEqual(
    await attention.locator(".remedy").allTextContents(),
    problems.map(({ remedy }) => remedy.replaceAll("`", "")),
  );
  await page.getByRole("link", { name: "Stuck sagas 1" }).waitFor();

  await page.getByRole("link", { name: "Open shard" }).click();
  await page.locator("tr:focus", { hasText: "us.db" }).waitFor();
  await page.goBack();
  await page.getByRole("link", { name: "Open saga" }).click();
  await page.getByRole("heading", { name: saga }).waitFor();
  await page.goBack();

  await button(row(page, "Long transaction"), "Abort…").click();
  await see(page.getByRole("dialog"), transaction);
  await confirm(page, "Abort transaction");
  await button(row(page, "Shard drained"), "Resume…").click();
  await confirm(page, "Resume shard");
  await server.run({ sql: "INSERT INTO accounts VALUES (90, 'Late', 0)" });
  await button(row(page, "Saga stuck"), "Retry…").click();
  await confirm(page, "Retry saga");
  await see(page, "All clear");
});

test("many problems of one kind are folded", async (t) => {
  for (let made = 0; made < 5; made++) await server.stuckSaga(91);
  const page = await open(t);
  await see(page, "5 critical");
  assert.equal(await page.getByRole("link", { name: "Open saga" }).count(), 3);
  await page.getByText("2 more like this").click();
  assert.equal(await page.getByRole("link", { name: "Open saga" }).count(), 5);
});

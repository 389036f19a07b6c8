// Nodes need PostgreSQL, so their replies are made up.

import assert from "node:assert/strict";
import { test } from "node:test";
import { panel, row, see, setUp } from "./browser.js";
import { HOSTILE } from "./server.js";

const { server, open } = setUp();

const node = (id, more) => ({
  id,
  state: "serving",
  is_leader: false,
  is_self: false,
  listen: `node-${id}.example:7411`,
  peer_address: `node-${id}.example:7412`,
  version: "1.2.3",
  started_at: "2026-01-01T00:00:00Z",
  active_transactions: null,
  unfinished_sagas: null,
  ...more,
});

const NODES = [
  node(1, { is_leader: true, active_transactions: 1200, unfinished_sagas: 7 }),
  node(2, { is_self: true, active_transactions: 0, unfinished_sagas: 0 }),
  node(3, { state: "silent", error: { code: "node_unavailable", message: HOSTILE } }),
  node(4, { state: "starting", listen: null, peer_address: null, version: null, started_at: null }),
];

/** Makes the server pass for node 2, with one critical problem. */
async function actAsNode(page, problem) {
  const status = await server.get("/admin/status");
  const problems = [{ severity: "critical", since: status.now, remedy: "Mend it.", ...problem }];
  await page.route("**/admin/status", (route) => route.fulfill({ json: { ...status, node: 2, problems } }));
}

test("a lone server shows no nodes", async (t) => {
  const page = await open(t);
  await see(panel(page, "Shard health"), "sqlite");
  assert.doesNotMatch(await page.locator("main").innerText(), /node/i);
});

test("the overview lists the nodes, says whose traffic it shows, and leads to a silent one", async (t) => {
  async function prepare(page) {
    await actAsNode(page, { kind: "node_silent", subject: "3", summary: "Reads of several shards wait." });
    await page.route("**/admin/nodes", (route) => route.fulfill({ json: { nodes: NODES } }));
  }
  const page = await open(t, "", { prepare });
  const nodes = panel(page, "Nodes");
  await see(nodes, "Node 4");
  const badges = await Promise.all(NODES.map(({ id }) => row(nodes, `Node ${id}`).locator(".badge").allTextContents()));
  assert.deepEqual(badges, [["leader", "serving"], ["this node", "serving"], ["silent"], ["starting"]]);
  assert.match(await row(nodes, "Node 1").textContent(), /node-1.example:7411.*node-1.example:74121\.2\.3.*1,2007$/);
  assert.doesNotMatch(await nodes.textContent(), /null|NaN/);
  await see(panel(page, "Traffic"), "this node's alone: node 2");

  await row(page, "Node silent").getByRole("link", { name: "Open node" }).click();
  await see(page.locator("tr:focus"), HOSTILE);
  await page.setViewportSize({ width: 400, height: 800 });
  assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), 400);
});

test("a node without its log still shows that problem and its traffic, and no counts", async (t) => {
  const error = { code: "log_unavailable", message: "the log's database does not answer" };
  async function prepare(page) {
    await page.route(/\/admin\/(?!traffic)/, (route) => route.fulfill({ status: 503, json: { error } }));
    await actAsNode(page, { kind: "log_unavailable", subject: "2", summary: `No work is taken: ${error.message}` });
  }
  const page = await open(t, "", { prepare });
  for (const name of ["Nodes", "Shard health"]) await see(panel(page, name), "log_unavailable");
  await see(row(page, "Log unavailable"), "No work is taken");
  await page.getByRole("figure", { name: "Throughput" }).waitFor();
  assert.equal(await page.getByRole("link", { name: "Event backlog" }).count(), 0);
  await page.getByRole("link", { name: "Open config" }).click();
  await see(panel(page, "Server"), /^Node2$/);
});

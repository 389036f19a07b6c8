import assert from "node:assert/strict";
import { once } from "node:events";
import { createServer, request } from "node:http";
import { test } from "node:test";
import { button, panel, row, see, setUp, visit } from "./browser.js";
import { APP_TOKEN, VIEWER_TOKEN } from "./server.js";

const { server, open } = setUp(`tokens.night = { secret = "night-token-0123456789", role = "admin" }`);

async function signIn(page, token) {
  await page.getByLabel("Token").fill(token);
  await page.keyboard.press("Enter");
}

test("signing in explains a wrong token and an app's, outlasts a reload, and ends with signing out", async (t) => {
  const page = await open(t, "", { token: null });
  for (const [token, message] of [
    ["wrong", "does not know this token"],
    [APP_TOKEN, "has the role app"],
    ["wröng ✓", "does not know this token"],
  ]) {
    await signIn(page, token);
    await see(page.getByRole("alert"), message);
  }
  await signIn(page, server.token);
  await see(page, "All clear");
  await page.reload();
  await see(page, "All clear");
  assert.equal(await page.evaluate(() => localStorage.length), 0);

  await button(page, "Sign out").click();
  await page.getByLabel("Token").waitFor();
  assert.equal(await page.evaluate(() => sessionStorage.length), 0);
});

test("the page has a strict policy, and a token leaves its address", async (t) => {
  const page = await open(t);
  assert.equal(page.url(), `${server.url}/#/`);
  const policy = (await page.reload()).headers()["content-security-policy"];
  assert.match(policy, /default-src 'none'; script-src 'self'; style-src 'self';.*require-trusted-types-for 'script'/);
});

test("a rotated token signs out, and the new one returns to the same page", async (t) => {
  const page = await open(t, "shards", { token: "night-token-0123456789" });
  server.editConfig((config) => config.replace("night-token", "newer-token"));
  await server.must("POST", "/admin/reload");
  await see(page, "may have been rotated");
  await signIn(page, "newer-token-0123456789");
  await page.getByRole("heading", { name: "Shards", exact: true }).waitFor();
});

test("a viewer sees each page without row data, and is told why actions are off", async (t) => {
  const [saga, transaction] = [await server.stuckSaga(90, '{"card": "4111-secret"}'), await server.holdLock(t)];
  const refused = [];
  const prepare = (page) =>
    page.on("response", (response) => response.status() === 403 && refused.push(response.url()));
  const page = await open(t, "", { token: VIEWER_TOKEN, prepare });
  await see(page, "viewer, read-only");

  const actions = {
    "": "Retry…",
    [`sagas/${saga}`]: "Resolve…",
    [`transactions/${transaction}`]: "Abort…",
    config: "Reload config…",
    tables: "Check placement",
    "shards?show=eu": "Retire…",
    shards: "Drain…",
  };
  for (const [address, name] of Object.entries(actions)) {
    await visit(page, address);
    const action = button(page, name).first();
    assert.ok(await action.isDisabled());
    assert.match(await action.getAttribute("title"), /needs the role admin/);
    await action.press("Enter");
    assert.equal(await page.getByRole("dialog").count(), 0);
    assert.doesNotMatch(await page.locator("main").textContent(), /4111-secret|UPDATE accounts/);
  }
  await server.must("POST", `/v1/transactions/${transaction}/rollback`);
  await button(page, "Deep check").click();
  await see(page, "The deep check passed");

  await visit(page, "tables");
  await button(row(page, "accounts"), "Count rows").click();
  await see(page, "6 rows");
  await page.getByLabel("Key", { exact: true }).fill("1");
  await page.keyboard.press("Enter");
  await see(page, "It goes to eu");

  for (const [address, text] of Object.entries({
    sql: "A viewer sees no row data",
    plugins: "You cannot upload",
    events: "No dead letters",
    audit: "POST /admin/",
  })) {
    await visit(page, address);
    await see(page, text);
  }
  assert.deepEqual(refused, []);
});

test("it works under a proxy's path prefix, and takes the proxy's errors for an outage", async (t) => {
  let isCut = false;
  const proxy = createServer((incoming, outgoing) => {
    if (isCut) return outgoing.writeHead(502).end("<h1>Bad gateway</h1>");
    const { method, headers, url } = incoming;
    const onward = request(server.url + url.replace("/ops/db/", "/"), { method, headers }, (reply) =>
      reply.pipe(outgoing.writeHead(reply.statusCode, reply.headers)),
    );
    incoming.pipe(onward.on("error", () => outgoing.destroy()));
  });
  await once(proxy.listen(0, "127.0.0.1").unref(), "listening");
  const page = await open(t, "shards", { base: `http://127.0.0.1:${proxy.address().port}/ops/db/` });
  await see(panel(page, "Health"), "eu.db");
  isCut = true;
  await see(page.getByRole("alert"), "status 502");
});

test("an unreachable server marks the data as stale, until it is back", async (t) => {
  const [page, signedOut] = [await open(t, "shards"), await open(t, "", { token: null })];
  await see(page, "eu.db");
  await button(row(page, "eu.db"), "Drain…").click();
  server.editConfig((config) => config.replace("127.0.0.1:0", new URL(server.url).host));
  await server.stop();

  await button(page, "Drain shard").click();
  await see(page.getByRole("dialog"), "may or may not have been carried out");
  await page.keyboard.press("Escape");
  await see(page.getByRole("alert"), "What you see is stale");
  await see(page, "eu.db");
  await visit(page, "sagas");
  await see(page, "This could not be loaded");
  await signIn(signedOut, server.token);
  await see(signedOut, "The server cannot be reached");

  await server.start();
  await row(page, "stuck").waitFor();
  await page.getByText("What you see is stale").waitFor({ state: "detached" });
});

// A real server on three SQLite shards, in a folder of its own.

import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { existsSync, mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";

export const VIEWER_TOKEN = "viewer-token-0123456789";
export const APP_TOKEN = "app-token-0123456789";
export const HOSTILE = `<img src=x onerror="window.injected=1"><script>window.injected=1</script>`;

const BINARY =
  process.env.SHARDWRIGHT_BINARY ?? assert.fail("set SHARDWRIGHT_BINARY to the path of a built shardwright");

const CONFIG = `
shards = [{ id = "ap", url = "sqlite://ap.db" }, { id = "eu", url = "sqlite://eu.db" }, { id = "us", url = "sqlite://us.db" }]
server.listen = "127.0.0.1:0"
admin.stuck_after = "200ms"
tokens.oncall = { secret = "${VIEWER_TOKEN}", role = "viewer" }
tokens.billing = { secret = "${APP_TOKEN}", role = "app" }
tables.accounts = { key = "id", strategy = "modulo" }
`;

const SCHEMA = "CREATE TABLE accounts (id BIGINT PRIMARY KEY, owner TEXT NOT NULL, balance BIGINT NOT NULL);";

/** Waits for a truthy result, and returns it. */
export async function eventually(probe) {
  const deadline = Date.now() + 30_000;
  for (;;) {
    const result = await probe();
    if (result) return result;
    assert.ok(Date.now() < deadline, `never true: ${probe}`);
    await sleep(25);
  }
}

export class Server {
  folder = mkdtempSync(join(tmpdir(), "shardwright-console-"));
  #process;

  /** Accounts 0 to 5 have 1000 each. Account 0 is on `ap`, 1 on `eu`, 2 on `us`, and so on. */
  async create(moreConfig = "") {
    mkdirSync(this.file("plugins"));
    writeFileSync(this.file("shardwright.toml"), CONFIG + moreConfig);
    await this.start();
    await this.must("POST", "/admin/schema", { sql: SCHEMA });
    await this.run(
      ...[0, 1, 2, 3, 4, 5].map((id) => ({ sql: `INSERT INTO accounts VALUES (${id}, 'Owner ${id}', 1000)` })),
    );
    return this;
  }

  async start() {
    rmSync(this.file("data/address"), { force: true });
    const env = { ...process.env, SHARDWRIGHT_ADMIN_TOKEN: undefined };
    const child = spawn(BINARY, ["serve"], { cwd: this.folder, env, stdio: ["ignore", "ignore", "pipe"] });
    this.#process = child;
    let output = "";
    child.stderr.on("data", (chunk) => (output += chunk));
    const address = await eventually(() => {
      assert.equal(child.exitCode, null, output);
      return existsSync(this.file("data/address")) && this.read("data/address").trim();
    });
    this.url = `http://${address}`;
    this.token = this.read("data/admin-token").trim();
    await eventually(async () => (await this.get("/admin/shards")).shards.every(({ state }) => state !== "recovering"));
  }

  async stop() {
    if (!this.#process?.kill("SIGKILL")) return;
    await once(this.#process, "exit");
  }

  async remove() {
    await this.stop();
    rmSync(this.folder, { recursive: true, force: true, maxRetries: 3 });
  }

  file(name) {
    return join(this.folder, name);
  }

  read(name) {
    return readFileSync(this.file(name), "utf8");
  }

  editConfig(edit) {
    writeFileSync(this.file("shardwright.toml"), edit(this.read("shardwright.toml")));
  }

  /** A body that is a string goes out as it is, which keeps the digits of its numbers. */
  async send(method, path, body) {
    const text = typeof body === "object" ? JSON.stringify(body) : body;
    const response = await fetch(this.url + path, {
      method,
      body: text,
      headers: { Authorization: `Bearer ${this.token}` },
    });
    return { ok: response.ok, reply: await response.json() };
  }

  async must(method, path, body) {
    const { ok, reply } = await this.send(method, path, body);
    assert.ok(ok, JSON.stringify(reply));
    return reply;
  }

  get(path) {
    return this.must("GET", path);
  }

  run(...operations) {
    return this.must("POST", "/v1/transactions", { operations });
  }

  transfer(name = "Transfer") {
    const operations = [
      { sql: "UPDATE accounts SET balance = balance - 1 WHERE id = 1" },
      { sql: "UPDATE accounts SET balance = balance + 1 WHERE id = 2" },
    ];
    return this.must("POST", "/v1/transactions", { name, operations });
  }

  /** An interactive transaction that holds the one writer of `ap` until the test ends. */
  async holdLock(t) {
    const { id } = await this.must("POST", "/v1/transactions/begin", { name: "Holder" });
    t.after(() => this.send("POST", `/v1/transactions/${id}/rollback`));
    await this.must("POST", `/v1/transactions/${id}/execute`, {
      operations: [{ sql: "UPDATE accounts SET balance = 0 WHERE id = 0" }],
    });
    return id;
  }

  /** Its compensation fails for as long as the account does not exist. */
  async stuckSaga(account, input = "null") {
    const touch = (id) => [{ sql: `UPDATE accounts SET balance = balance WHERE id = ${id}`, expect_rows: 1 }];
    const steps = [
      { name: "debit", operation: "sql", input: { commit: touch(1), rollback: touch(account) } },
      { name: "credit", operation: "sql", input: { commit: touch(-1) } },
    ];
    const saga = await this.must(
      "POST",
      "/v1/sagas",
      `{"type": "payment", "input": ${input}, "steps": ${JSON.stringify(steps)}}`,
    );
    assert.equal(saga.state, "stuck");
    return saga.id;
  }

  async lastAudit() {
    return (await this.get("/admin/audit?limit=1")).audit[0];
  }
}

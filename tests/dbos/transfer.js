// The benchmark's saga as a DBOS workflow, for `shardwright bench --saga --peer`. It prints the address that it listens on.
//
// Its arguments are the URLs of DBOS's own database and of the shards. Its steps are plain ones, which is DBOS at its
// fastest: unlike Shardwright's, one that a crash interrupts can apply twice.
import { createServer } from "node:http";
import { json } from "node:stream/consumers";
import { DBOS } from "@dbos-inc/dbos-sdk";
import pg from "pg";

const CONNECTIONS = 32;
const DEBIT = "UPDATE bench_accounts SET balance = balance - $1 WHERE id = $2 AND balance >= $1";
const CREDIT = "UPDATE bench_accounts SET balance = balance + $1 WHERE id = $2";

const [systemDatabaseUrl, ...urls] = process.argv.slice(2);
const shards = urls.map((connectionString) => new pg.Pool({ connectionString, max: CONNECTIONS }));

/**
 * @param {string} name also that of its prepared statement
 * @param {string} text
 * @returns {(account: number, amount: number) => Promise<boolean>}
 */
function step(name, text) {
  return DBOS.registerStep(
    async (account, amount) => {
      const { rowCount } = await shards[account % shards.length].query({ name, text, values: [amount, account] });
      return rowCount === 1;
    },
    { name },
  );
}

const [debit, credit] = [step("debit", DEBIT), step("credit", CREDIT)];
const transfer = DBOS.registerWorkflow(
  /** @param {{from: number, to: number, amount: number}} request */
  async ({ from, to, amount }) => {
    if (!(await debit(from, amount))) return false;
    if (await credit(to, amount)) return true;
    await credit(from, amount);
    return false;
  },
  { name: "transfer" },
);

DBOS.setConfig({
  name: "bench",
  systemDatabaseUrl,
  systemDatabasePoolSize: CONNECTIONS,
  runAdminServer: false,
  enableOTLP: false,
  logLevel: "error",
});
await DBOS.launch();
const server = createServer(async (request, response) => {
  response.statusCode = (await transfer(await json(request))) ? 200 : 409;
  response.end();
});
server.keepAliveTimeout = 60_000;
server.listen(0, "127.0.0.1", () => console.log(`127.0.0.1:${server.address().port}`));

// Makes one transfer, at most once. Usage: transfer.mts FROM TO CENTS [KEY]. README.md explains the rules.

// All that it needs of Node, so that it compiles without @types/node.
declare const process: { argv: string[]; env: Record<string, string | undefined>; exitCode?: number };

const [COMMITTED, REFUSED, UNKNOWN] = [0, 3, 4];
const DEBIT = "UPDATE accounts SET balance = balance - $1 WHERE id = $2 AND balance >= $1";
const CREDIT = "UPDATE accounts SET balance = balance + $1 WHERE id = $2";

type Reply = { id?: string; state?: string; error?: { code: string; retryable?: boolean } | null };

function setting(name: string): string {
  const value = process.env[name];
  if (!value) throw new Error(`${name} is not set`);
  return value;
}

/** With no whole answer, the reply is empty. */
async function send(url: URL, request: RequestInit): Promise<{ status: number; reply: Reply; retryAfter: number }> {
  try {
    const response = await fetch(url, { ...request, signal: AbortSignal.timeout(10_000) });
    const retryAfter = Number(response.headers.get("Retry-After")) || 0;
    return { status: response.status, reply: (await response.json()) ?? {}, retryAfter };
  } catch {
    return { status: 0, reply: {}, retryAfter: 0 };
  }
}

async function transfer(from: number, to: number, cents: number, earlierKey?: string): Promise<[number, string]> {
  const key = earlierKey || crypto.randomUUID();
  console.error(`key: ${key}`);
  const operations = [
    { sql: DEBIT, params: [cents, from], expect_rows: 1 },
    { sql: CREDIT, params: [cents, to], expect_rows: 1 },
  ];
  const url = new URL(`${setting("SHARDWRIGHT_URL")}/v1/transactions`);
  const request = {
    method: "POST",
    headers: { Authorization: `Bearer ${setting("SHARDWRIGHT_TOKEN")}`, "Idempotency-Key": key },
    body: JSON.stringify({ operations, timeout_ms: 5000 }),
  };
  const deadline = performance.now() + 1000 * Number(process.env.RETRY_SECONDS ?? 30);
  let [backoff, keyIsNew, unanswered] = [100, !earlierKey, false];
  let cause: string;
  for (;;) {
    const { status, reply, retryAfter } = await send(url, request);
    if (status === 200 && reply.state === "committed") return [COMMITTED, `committed: ${reply.id}`];
    if (typeof reply.error?.retryable !== "boolean") {
      [cause, unanswered] = ["no answer", true];
    } else {
      cause = reply.error.code;
      if (!(reply.error.retryable || status === 429 || status >= 500)) {
        // Only `rolled_back` speaks for earlier tries, and not for one that may still be on its way.
        if (!unanswered && (keyIsNew || reply.state === "rolled_back")) return [REFUSED, `refused: ${cause}`];
        break;
      }
    }
    const wait = 1000 * retryAfter + (backoff * (1 + Math.random())) / 2;
    if (!(performance.now() + wait <= deadline)) break;
    await new Promise((resolve) => setTimeout(resolve, wait));
    [backoff, keyIsNew] = [Math.min(backoff * 2, 2000), false];
  }
  return [UNKNOWN, `outcome unknown (${cause}): send it again with the key ${key}`];
}

const [from = "", to = "", cents = "", key, ...rest] = process.argv.slice(2);
if (rest.length > 0 || ![from, to, cents].every((number) => /^\d{1,15}$/.test(number))) {
  console.error("Usage: transfer.mts FROM TO CENTS [KEY]");
  process.exitCode = 2;
} else {
  const [outcome, message] = await transfer(Number(from), Number(to), Number(cents), key);
  console.log(message);
  process.exitCode = outcome;
}

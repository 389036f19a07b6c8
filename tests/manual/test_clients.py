"""The clients of examples/clients, against the real server. A proxy counts their tries, and loses or answers some."""

import contextlib
import http.client
import itertools
import json
import signal
import subprocess
import sys
import time
import unittest
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler

from pages import ROOT
from reader import open_bank
from terminal import PATIENCE, Terminal, service

CLIENTS = ROOT / "examples/clients"
COMMITTED, REFUSED, UNKNOWN = 0, 3, 4


@dataclass(frozen=True)
class Try:
    key: str
    authorization: str
    body: bytes
    at: float


@dataclass(frozen=True)
class Answer:
    status: int
    body: bytes
    retry_after: int | None = None
    missing_bytes: int = 0


# None closes the connection without an answer.
Turn = Callable[[Try], Answer | None]


def error(status: int, code: str, retryable: bool, state: str = "", retry_after: int | None = None) -> Turn:
    reply = {"error": {"code": code, "message": "", "retryable": retryable}} | ({"state": state} if state else {})
    return lambda _: Answer(status, json.dumps(reply).encode(), retry_after)


def hold(_: Try) -> None:
    pass


class Client(unittest.TestCase):
    command: Sequence[str]
    terminal: Terminal

    @classmethod
    def setUpClass(cls) -> None:
        cls.terminal = cls.enterClassContext(Terminal())
        open_bank(cls.terminal)

    def setUp(self) -> None:
        if not self.terminal.server:
            self.terminal.serve()
        self.terminal.run("shardwright sql 'UPDATE accounts SET balance = 100'")
        self.tries: list[Try] = []

    def forward(self, sent: Try) -> Answer:
        with contextlib.closing(http.client.HTTPConnection(self.terminal.address, timeout=PATIENCE)) as server:
            headers = {"Authorization": sent.authorization, "Idempotency-Key": sent.key}
            server.request("POST", "/v1/transactions", sent.body, headers)
            response = server.getresponse()
            return Answer(response.status, response.read())

    def lose_answer(self, sent: Try) -> None:
        self.forward(sent)

    def forward_with_revoked_token(self, sent: Try) -> Answer:
        return self.forward(Try(sent.key, "Bearer revoked", sent.body, sent.at))

    @contextlib.contextmanager
    def start(self, address: str, cents: int, key: str = "", seconds: int = 30) -> Iterator[subprocess.Popen[str]]:
        environment = self.terminal.environment | {
            "SHARDWRIGHT_URL": f"http://{address}",
            "SHARDWRIGHT_TOKEN": (self.terminal.folder / "data/admin-token").read_text().strip(),
            "RETRY_SECONDS": str(seconds),
        }
        command = [*self.command, "1", "2", str(cents), *([key] if key else [])]
        pipe = subprocess.PIPE
        with subprocess.Popen(command, env=environment, stdout=pipe, stderr=pipe, text=True) as client:
            try:
                yield client
            finally:
                client.kill()

    def finish(self, client: subprocess.Popen[str], outcome: int) -> str:
        output, errors = client.communicate(timeout=PATIENCE)
        self.assertEqual(client.returncode, outcome, output + errors)
        word = {COMMITTED: "committed: XS-", REFUSED: "refused: ", UNKNOWN: "outcome unknown "}[outcome]
        self.assertTrue(output.startswith(word), output)
        return output

    def transfer(self, outcome: int, *turns: Turn, cents: int = 30, key: str = "", seconds: int = 30) -> str:
        """Each try meets the next of `turns`, and the last one repeats."""
        self.tries = []

        def answer(request: BaseHTTPRequestHandler, body: bytes) -> None:
            sent = Try(request.headers["Idempotency-Key"], request.headers["Authorization"], body, time.monotonic())
            self.tries.append(sent)
            if reply := turns[min(len(self.tries), len(turns)) - 1](sent):
                request.send_response(reply.status)
                request.send_header("Content-Length", str(len(reply.body) + reply.missing_bytes))
                if reply.retry_after:
                    request.send_header("Retry-After", str(reply.retry_after))
                request.end_headers()
                request.wfile.write(reply.body)

        with service(answer) as proxy, self.start(proxy, cents, key, seconds) as client:
            output = self.finish(client, outcome)
        self.assertEqual(len({(sent.key, sent.body) for sent in self.tries}), 1)
        if outcome == UNKNOWN:
            self.assertEqual(output.split()[-1], self.tries[0].key)
        return output

    def test_money_moves_once_through_a_crash_after_the_decision(self) -> None:
        self.terminal.restart(failpoint="after-decision=crash")
        with self.start(self.terminal.address, 30) as client:
            self.assertEqual(self.terminal.await_exit(), -signal.SIGKILL)
            self.terminal.serve()
            self.finish(client, COMMITTED)
        self.assertEqual(self.terminal.balances(), [70, 130])

    def test_giving_up_is_unknown_and_its_key_settles_it(self) -> None:
        self.terminal.restart(failpoint="after-decision=crash")
        with self.start(self.terminal.address, 30, seconds=1) as client:
            key = self.finish(client, UNKNOWN).split()[-1]
        self.assertEqual(self.terminal.await_exit(), -signal.SIGKILL)
        self.terminal.serve()
        self.transfer(COMMITTED, self.forward, key=key)
        self.assertEqual(self.terminal.balances(), [70, 130])

    def test_each_transfer_has_a_key_of_its_own(self) -> None:
        self.transfer(COMMITTED, self.forward)
        self.transfer(COMMITTED, self.forward)
        self.assertEqual(self.terminal.balances(), [40, 160])

    def test_a_refusal_is_not_resent(self) -> None:
        self.assertIn("unexpected_row_count", self.transfer(REFUSED, self.forward, cents=500))
        self.assertEqual(len(self.tries), 1)
        self.assertIn("unauthorized", self.transfer(REFUSED, self.forward_with_revoked_token))
        self.assertEqual(len(self.tries), 1)
        self.assertEqual(self.terminal.balances(), [100, 100])

    def test_errors_that_may_pass_are_resent_after_a_growing_wait(self) -> None:
        self.transfer(
            COMMITTED,
            error(429, "overloaded", True, retry_after=1),
            error(409, "conflict", True, "rolled_back"),
            error(503, "in_doubt", True, "in_doubt"),
            error(503, "shard_misconfigured", False),
            self.forward,
        )
        waits = [later.at - earlier.at for earlier, later in itertools.pairwise(self.tries)]
        for wait, least in zip(waits, [1, 0.1, 0.2, 0.4], strict=True):
            self.assertGreaterEqual(wait, least)
        self.assertEqual(self.terminal.balances(), [70, 130])

    def test_a_broken_answer_or_a_proxys_is_no_answer(self) -> None:
        def cut_short(sent: Try) -> Answer:
            return Answer(200, self.forward(sent).body[:20], missing_bytes=100)

        page, message = Answer(502, b"<h1>Bad gateway</h1>"), Answer(404, b'{"error": "no route"}')
        self.transfer(COMMITTED, cut_short, lambda _: page, lambda _: message, self.forward)
        self.assertEqual(self.terminal.balances(), [70, 130])

    def test_a_wait_past_the_deadline_is_not_begun(self) -> None:
        self.transfer(UNKNOWN, error(429, "overloaded", True, retry_after=3600))
        self.assertEqual(len(self.tries), 1)

    def test_a_refusal_that_did_not_check_the_key_says_nothing_of_earlier_tries(self) -> None:
        def commit_in_doubt(sent: Try) -> Answer | None:
            self.forward(sent)
            return error(503, "in_doubt", True, "in_doubt")(sent)

        for first in (self.lose_answer, commit_in_doubt):
            self.transfer(UNKNOWN, first, self.forward_with_revoked_token)
            self.assertEqual(len(self.tries), 2)
        self.transfer(UNKNOWN, self.forward_with_revoked_token, key=self.tries[0].key)
        self.assertEqual(self.terminal.balances(), [40, 160])

    def test_a_rollback_settles_a_try_in_doubt(self) -> None:
        self.transfer(REFUSED, error(503, "in_doubt", True, "in_doubt"), self.forward, cents=500)

    def test_a_rollback_does_not_settle_a_try_that_is_still_on_its_way(self) -> None:
        self.assertIn("unexpected_row_count", self.transfer(UNKNOWN, hold, self.forward, cents=500))
        held, _ = self.tries
        self.terminal.run("shardwright sql 'UPDATE accounts SET balance = 500 WHERE id = 1'")
        self.assertEqual(self.forward(held).status, 200)
        self.assertEqual(self.terminal.balances(), [0, 600])


class Curl(Client):
    command = (str(CLIENTS / "transfer.sh"),)


class Python(Client):
    command = (sys.executable, str(CLIENTS / "transfer.py"))


class TypeScript(Client):
    @classmethod
    def setUpClass(cls) -> None:
        super().setUpClass()
        out = cls.terminal.root
        cls.terminal.run(f"tsc --strict --target es2023 --module nodenext --outDir '{out}' '{CLIENTS}/transfer.mts'")
        cls.command = ["node", f"{out}/transfer.mjs"]


# It has no command of its own.
del Client

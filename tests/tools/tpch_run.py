"""Checks Shardwright's answers to TPC-H queries against an unsharded PostgreSQL, and can time both."""

import argparse
import http.client
import json
import statistics
import sys
import time
from pathlib import Path

import psycopg

from tpch_compare import Answer, difference, without_limit

LONGEST_QUERY_SECONDS = 600
# The server closes a connection that has been idle for a little longer than this.
LONGEST_IDLE_SECONDS = 60


class RefusedError(Exception):
    """Shardwright has replied with an error."""


class Shardwright:
    def __init__(self, data: Path) -> None:
        self.connection = http.client.HTTPConnection((data / "address").read_text(), timeout=LONGEST_QUERY_SECONDS)
        self.headers = {"Authorization": f"Bearer {(data / 'admin-token').read_text()}"}
        self.last_used = time.monotonic()

    def ask(self, sql: str) -> Answer:
        if time.monotonic() - self.last_used > LONGEST_IDLE_SECONDS:
            self.connection.close()
        self.connection.request("POST", "/v1/query", json.dumps({"sql": sql}).encode(), self.headers)
        reply = json.load(self.connection.getresponse())
        self.last_used = time.monotonic()
        if "error" in reply:
            raise RefusedError(f"{reply['error']['code']}: {reply['error']['message']}")
        return Answer(reply["columns"], reply["rows"])


class Baseline:
    def __init__(self, url: str) -> None:
        # Shardwright keeps its statements prepared, so the baseline does too.
        self.connection = psycopg.connect(
            url, autocommit=True, prepare_threshold=0, options=f"-c statement_timeout={LONGEST_QUERY_SECONDS}s"
        )

    def ask(self, sql: str) -> Answer:
        cursor = self.connection.execute(sql)
        return Answer([column.name for column in cursor.description or []], cursor.fetchall())


def judge(sql: str, ours: Shardwright, baseline: Baseline) -> tuple[str, str]:
    """Gives the verdict on a query, and a remark."""
    expected = baseline.ask(sql)
    try:
        found = ours.ask(sql)
    except RefusedError as error:
        return "refused", str(error)
    unlimited = expected if without_limit(sql) == sql else baseline.ask(without_limit(sql))
    if fault := difference(sql, found, expected, unlimited):
        return "wrong", fault
    if all(value is None for row in expected.rows for value in row):
        return "right", "no row matches at this scale, so this shows little"
    return "right", "1 row" if len(found.rows) == 1 else f"{len(found.rows)} rows"


def check(queries: dict[int, str], ours: Shardwright, baseline: Baseline) -> dict[int, str]:
    """Prints the verdicts, and gives the queries that are right."""
    verdicts: dict[int, str] = {}
    for number, sql in queries.items():
        verdicts[number], remark = judge(sql, ours, baseline)
        print(f"Q{number:<2} {verdicts[number]:<7} {remark}", flush=True)
    print(", ".join(f"{list(verdicts.values()).count(one)} {one}" for one in ("right", "refused", "wrong")), flush=True)
    return {number: sql for number, sql in queries.items() if verdicts[number] == "right"}


def median_milliseconds(sql: str, sides: list[Shardwright | Baseline], rounds: int) -> list[float]:
    """Times each side after a warm-up. The sides take turns to go first."""
    times: dict[Shardwright | Baseline, list[float]] = {side: [] for side in sides}
    for side in sides:
        side.ask(sql)
    for turn in range(rounds):
        for side in reversed(sides) if turn % 2 else sides:
            start = time.perf_counter()
            side.ask(sql)
            times[side].append((time.perf_counter() - start) * 1000)
    return [statistics.median(times[side]) for side in sides]


def print_row(name: str, ours: float, baseline: float) -> None:
    print(f"| {name} | {ours:.1f} | {baseline:.1f} | {ours / baseline:.2f} |", flush=True)


def bench(queries: dict[int, str], ours: Shardwright, baseline: Baseline, rounds: int) -> None:
    print("\n| Query | Shardwright, ms | One PostgreSQL, ms | Ratio |\n|---|---|---|---|")
    medians: list[list[float]] = []
    for number, sql in queries.items():
        medians.append(median_milliseconds(sql, [ours, baseline], rounds))
        print_row(str(number), *medians[-1])
    print_row(f"Total of {len(queries)}", *(sum(side) for side in zip(*medians, strict=True)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="Shardwright's data folder.")
    parser.add_argument("baseline", help="The URL of the unsharded database.")
    parser.add_argument("queries", type=Path, help="The folder of the queries.")
    parser.add_argument("numbers", help="The queries to run, with commas between them.")
    parser.add_argument("--rounds", type=int, help="Time each query that is right this often.")
    arguments = parser.parse_args()

    numbers = map(int, arguments.numbers.split(","))
    queries = {number: (arguments.queries / f"{number}.sql").read_text() for number in numbers}
    ours, baseline = Shardwright(arguments.data), Baseline(arguments.baseline)
    right = check(queries, ours, baseline)
    if arguments.rounds and right:
        bench(right, ours, baseline, arguments.rounds)
    sys.exit(0 if right == queries else 1)


if __name__ == "__main__":
    main()

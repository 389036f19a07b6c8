"""Decides whether an answer to a TPC-H query is one that the unsharded database could have given."""

import json
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from decimal import Decimal

Row = Sequence[object]

LIMIT = re.compile(r"\bLIMIT\s+\d+\s*$")
# These queries order only at their end, and only by the names of their result's columns.
ORDER_BY = re.compile(r"\bORDER\s+BY\s+(.*)", re.DOTALL)


@dataclass(frozen=True)
class Answer:
    columns: list[str]
    rows: Sequence[Row]


def without_limit(sql: str) -> str:
    return LIMIT.sub("", sql)


def sort_positions(sql: str, columns: list[str]) -> list[int]:
    order = ORDER_BY.search(without_limit(sql))
    return [columns.index(item.split()[0]) for item in order[1].split(",")] if order else []


def as_string(value: object) -> str:
    if isinstance(value, Decimal):
        return format(value, "f")
    if isinstance(value, date):
        return value.isoformat()
    raise TypeError(f"No query should give a value such as {value!r}.")


def spell(row: Row) -> str:
    """Writes a row as the HTTP API does, so that a decimal's last zeros and a text's padding count."""
    return json.dumps(row, default=as_string)


def difference(sql: str, found: Answer, expected: Answer, unlimited: Answer) -> str | None:
    """Describes the first fault in `found`, if it has one.

    Rows whose sort keys are equal may come in any order, and a LIMIT may cut between them. So each place must have the
    expected sort key, and each row must be one of `unlimited`, which is the answer to the query without its LIMIT.
    """
    if found.columns != expected.columns:
        return f"the columns are {found.columns}, and should be {expected.columns}"
    if len(found.rows) != len(expected.rows):
        return f"there are {len(found.rows)} rows, and should be {len(expected.rows)}"
    positions = sort_positions(sql, expected.columns)
    unused = Counter(spell(row) for row in unlimited.rows)
    for number, (row, expected_row) in enumerate(zip(found.rows, expected.rows, strict=True), start=1):
        unused[spell(row)] -= 1
        if unused[spell(row)] < 0 or spell([row[i] for i in positions]) != spell([expected_row[i] for i in positions]):
            return f"row {number} is {spell(row)}, and should be {spell(expected_row)}"
    return None

#!/usr/bin/env python3
"""Writes to the help desk through Shardwright, and prints SQL that gives a copy of the database the same rows.

Run it in the server's folder. It ends once a file named `stop` is there, or after an hour. It fails if any request is
refused, or if the server does not answer for a minute.
"""

import http.client
import itertools
import json
import sys
import time
import uuid
from pathlib import Path
from typing import Any

TENANTS = 60
PATIENCE = 60
LONGEST_RUN = 3600
PAUSE = 0.02


def send(body: str, key: str) -> tuple[int, Any]:
    connection = http.client.HTTPConnection(Path("data/address").read_text().strip(), timeout=PATIENCE)
    headers = {"Authorization": f"Bearer {Path('data/admin-token').read_text().strip()}", "Idempotency-Key": key}
    try:
        connection.request("POST", "/v1/transactions", body, headers)
        reply = connection.getresponse()
        answer = json.load(reply)
        if reply.status != 200 and answer["error"]["code"] == "shutting_down":
            raise ConnectionError("it is stopping")
        return reply.status, answer
    finally:
        connection.close()


def transact(operations: list[dict[str, Any]]) -> list[Any]:
    """Sends a request again, with the same key, for as long as the server is stopping or gone."""
    body, key, deadline = json.dumps({"operations": operations}), str(uuid.uuid4()), time.monotonic() + PATIENCE
    while True:
        try:
            status, reply = send(body, key)
        except (OSError, http.client.HTTPException) as error:
            if time.monotonic() > deadline:
                sys.exit(f"The server does not answer: {error}")
            time.sleep(0.1)
            continue
        if status != 200:
            sys.exit(f"A request was refused with status {status}: {json.dumps(reply)}")
        return list(reply["results"])


def literal(value: object) -> str:
    return "NULL" if value is None else "'" + str(value).replace("'", "''") + "'"


def insert(*rows: tuple[str, dict[str, object]]) -> list[Any]:
    """Inserts a row into each table, in one transaction, and gives their first columns."""
    operations = []
    for table, row in rows:
        places = ", ".join(f"${number}" for number in range(1, len(row) + 1))
        sql = f"INSERT INTO {table} ({', '.join(row)}) VALUES ({places}) RETURNING *"
        operations.append({"sql": sql, "params": list(row.values())})
    results = transact(operations)
    for (table, given), result in zip(rows, results, strict=True):
        # The reply adds what was generated, such as ids and times.
        stored = dict(zip(result["columns"], result["rows"][0], strict=True)) | given
        values = ", ".join(map(literal, stored.values()))
        print(f"INSERT INTO {table} ({', '.join(stored)}) OVERRIDING SYSTEM VALUE VALUES ({values});", flush=True)
    return [result["rows"][0][0] for result in results]


def one_round(number: int) -> None:
    tenant, name = 1 + number % TENANTS, uuid.uuid4().hex[:12]
    if number % 10 == 0:
        [tenant] = insert(("tenants", {"slug": name, "plan": "free"}))
        insert(
            ("queues", {"tenant_id": tenant, "name": "support"}),
            ("api_keys", {"tenant_id": tenant, "label": "deploy"}),
            ("invoices", {"tenant_id": tenant, "total": "9.95", "lines": []}),
        )
    [user] = insert(("users", {"tenant_id": tenant, "email": f"{name}@example.com", "name": name}))
    [ticket] = insert(("tickets", {"tenant_id": tenant, "author_id": user, "subject": f"Ticket {number}"}))
    insert(
        ("comments", {"tenant_id": tenant, "ticket_id": ticket, "body": "It's urgent."}),
        ("page_views", {"tenant_id": tenant, "day": "2026-03-01", "path": f"/tickets/{ticket}"}),
    )


def main() -> None:
    # The copy is to keep the times that the trigger has given on the shards.
    print("SET session_replication_role = replica;")
    deadline = time.monotonic() + LONGEST_RUN
    for number in itertools.count():
        if Path("stop").exists() or time.monotonic() > deadline:
            print(f"Rounds of inserts: {number}. No request was refused.", file=sys.stderr)
            return
        one_round(number)
        time.sleep(PAUSE)


if __name__ == "__main__":
    main()

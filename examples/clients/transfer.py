#!/usr/bin/env python3
"""Makes one transfer, at most once. Usage: transfer.py FROM TO CENTS [KEY]. README.md explains the rules."""

import http.client
import json
import os
import random
import sys
import time
import urllib.error
import urllib.request
import uuid
from typing import Any

COMMITTED, REFUSED, UNKNOWN = 0, 3, 4
DEBIT = "UPDATE accounts SET balance = balance - $1 WHERE id = $2 AND balance >= $1"
CREDIT = "UPDATE accounts SET balance = balance + $1 WHERE id = $2"


def send(request: urllib.request.Request) -> tuple[int, dict[str, Any], int]:
    """Gives the status, the reply and the seconds of Retry-After. With no whole answer, the reply is empty."""
    try:
        try:
            response = urllib.request.urlopen(request, timeout=10)
        except urllib.error.HTTPError as refusal:
            response = refusal
        with response:
            reply, wait = json.load(response), response.headers.get("Retry-After", "")
            return response.status, reply if isinstance(reply, dict) else {}, int(wait) if wait.isdecimal() else 0
    except (OSError, http.client.HTTPException, ValueError):
        return 0, {}, 0


def transfer(source: int, target: int, cents: int, earlier_key: str = "") -> tuple[int, str]:
    key = earlier_key or str(uuid.uuid4())
    print(f"key: {key}", file=sys.stderr)
    operations = [
        {"sql": DEBIT, "params": [cents, source], "expect_rows": 1},
        {"sql": CREDIT, "params": [cents, target], "expect_rows": 1},
    ]
    request = urllib.request.Request(
        os.environ["SHARDWRIGHT_URL"] + "/v1/transactions",
        json.dumps({"operations": operations, "timeout_ms": 5000}).encode(),
        {"Authorization": "Bearer " + os.environ["SHARDWRIGHT_TOKEN"], "Idempotency-Key": key},
    )
    deadline = time.monotonic() + int(os.environ.get("RETRY_SECONDS", "30"))
    backoff, key_is_new, unanswered = 0.1, not earlier_key, False
    while True:
        status, reply, retry_after = send(request)
        if status == 200 and reply.get("state") == "committed":
            return COMMITTED, f"committed: {reply['id']}"
        error = reply.get("error")
        if not (isinstance(error, dict) and isinstance(error.get("retryable"), bool)):
            cause, unanswered = "no answer", True
        else:
            cause = error["code"]
            if not (error["retryable"] or status == 429 or status >= 500):
                # Only `rolled_back` speaks for earlier tries, and not for one that may still be on its way.
                if not unanswered and (key_is_new or reply.get("state") == "rolled_back"):
                    return REFUSED, f"refused: {cause}"
                break
        wait = retry_after + random.uniform(backoff / 2, backoff)
        if time.monotonic() + wait > deadline:
            break
        time.sleep(wait)
        backoff, key_is_new = min(backoff * 2, 2), False
    return UNKNOWN, f"outcome unknown ({cause}): send it again with the key {key}"


if __name__ == "__main__":
    if len(sys.argv) not in (4, 5) or not all(number.isdecimal() for number in sys.argv[1:4]):
        print("Usage: transfer.py FROM TO CENTS [KEY]", file=sys.stderr)
        sys.exit(2)
    outcome, message = transfer(int(sys.argv[1]), int(sys.argv[2]), int(sys.argv[3]), *sys.argv[4:])
    print(message)
    sys.exit(outcome)

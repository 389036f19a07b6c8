"""Charges a card, and refunds it, as plain Python."""

import json
from collections.abc import Callable

# Takes a path on the payment service, headers and a JSON body. Gives the reply's status and body, or raises.
Post = Callable[[str, dict[str, str], str], tuple[int, bytes]]


class PaymentError(Exception):
    def __init__(self, message: str, *, retryable: bool) -> None:
        super().__init__(message)
        self.retryable = retryable


def charge(post: Post, key: str, step_input: str) -> str:
    """Charges `{card, cents}` at most once for each key. Gives the step's output."""
    body = accepted(*post("/charges", {"Idempotency-Key": key}, step_input))
    try:
        return json.dumps({"id": json.loads(body)["id"]})
    except (ValueError, LookupError, TypeError):
        raise PaymentError("the payment service's reply has no charge id", retryable=False) from None


def refund(post: Post, key: str) -> None:
    # By the key and not the charge's id, which is unknown if the reply was lost or the request is still on its way.
    accepted(*post("/refunds", {}, json.dumps({"key": key})))


def accepted(status: int, body: bytes) -> bytes:
    if 200 <= status < 300:
        return body
    message = f"the payment service answered {status}: {body[:200].decode(errors='replace')}"
    raise PaymentError(message, retryable=status in (408, 429) or status >= 500)

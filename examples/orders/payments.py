"""A stand-in for a payment service, which keeps its charges in memory. Prints its port, then serves until stopped."""

import hmac
import json
import os
import sys
import threading
from dataclasses import asdict, dataclass
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

MAX_BODY_BYTES = 65536

Json = dict[str, object]


class Refusal(Exception):
    def __init__(self, status: HTTPStatus, message: str) -> None:
        super().__init__(message)
        self.status = status


@dataclass
class Charge:
    id: str
    cents: int
    refunded: bool = False


class Ledger:
    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.charges: dict[str, Charge] = {}
        self.cancelled: set[str] = set()

    def charge(self, key: str, card: str, cents: int) -> Json:
        with self.lock:
            if key in self.cancelled:
                raise Refusal(HTTPStatus.GONE, "this key was cancelled")
            if key not in self.charges:
                if card == "declined":
                    raise Refusal(HTTPStatus.PAYMENT_REQUIRED, "the card was declined")
                self.charges[key] = Charge(f"ch_{len(self.charges) + 1}", cents)
            return {"id": self.charges[key].id}

    def refund(self, key: str) -> Json:
        with self.lock:
            if key in self.charges:
                self.charges[key].refunded = True
                return {"refunded": self.charges[key].id}
            # The charge may still be on its way, and nobody would refund it after this.
            self.cancelled.add(key)
            return {"refunded": None}

    def listing(self) -> Json:
        with self.lock:
            return {"charges": [asdict(charge) for charge in self.charges.values()]}


class Service(ThreadingHTTPServer):
    def __init__(self, token: str) -> None:
        super().__init__(("127.0.0.1", 0), Handler)
        self.authorization = f"Bearer {token}".encode()
        self.ledger = Ledger()


class Handler(BaseHTTPRequestHandler):
    server: Service
    timeout = 10

    def do_GET(self) -> None:
        if self.path == "/charges":
            self.reply(HTTPStatus.OK, self.server.ledger.listing())
        else:
            self.reply(HTTPStatus.NOT_FOUND, {"error": "no such route"})

    def do_POST(self) -> None:
        try:
            self.reply(HTTPStatus.OK, self.post())
        except Refusal as refusal:
            self.reply(refusal.status, {"error": str(refusal)})

    def post(self) -> Json:
        # The body comes first, because closing a socket with unread bytes can lose the reply.
        body = self.read_json()
        if not hmac.compare_digest(self.headers.get("Authorization", "").encode(), self.server.authorization):
            raise Refusal(HTTPStatus.UNAUTHORIZED, "the token is missing or wrong")
        match self.path, body:
            case "/charges", {"card": str(card), "cents": int(cents)} if cents > 0 and not isinstance(cents, bool):
                if key := self.headers.get("Idempotency-Key"):
                    return self.server.ledger.charge(key, card, cents)
                raise Refusal(HTTPStatus.BAD_REQUEST, "a charge needs an Idempotency-Key header")
            case "/charges", _:
                raise Refusal(HTTPStatus.BAD_REQUEST, "a charge needs a card, and a whole number of cents above 0")
            case "/refunds", {"key": str(key)}:
                return self.server.ledger.refund(key)
            case "/refunds", _:
                raise Refusal(HTTPStatus.BAD_REQUEST, "a refund needs a key")
        raise Refusal(HTTPStatus.NOT_FOUND, "no such route")

    def read_json(self) -> object:
        try:
            length = int(self.headers.get("Content-Length", ""))
            if 0 <= length <= MAX_BODY_BYTES:
                return json.loads(self.rfile.read(length))
        except ValueError:
            pass
        raise Refusal(HTTPStatus.BAD_REQUEST, f"the body must be JSON, with a Content-Length up to {MAX_BODY_BYTES}")

    def reply(self, status: HTTPStatus, value: Json) -> None:
        body = json.dumps(value).encode()
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)


def main() -> None:
    token = os.environ.get("PAYMENTS_TOKEN") or sys.exit("Set PAYMENTS_TOKEN to the token that callers must send.")
    with Service(token) as service:
        print(service.server_port, flush=True)
        service.serve_forever()


if __name__ == "__main__":
    main()

"""The handler, as plain Python."""

from collections.abc import Callable

# Takes a statement, its parameters as a JSON array, and how many rows it must write. Gives JSON, or raises.
Execute = Callable[[str, str, int], str]
# Takes a topic, a key, and a payload as JSON.
Publish = Callable[[str, str | None, str], None]

ADD = "UPDATE stock SET quantity = quantity + $2 WHERE item = $1"


def restock(execute: Execute, publish: Publish, key: str | None, payload: str) -> None:
    """Adds `[item, quantity]` to the stock."""
    execute(ADD, payload, 1)
    publish("stock.raised", key, payload)

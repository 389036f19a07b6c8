"""The step, as plain Python. Change `commit`, and keep `rollback` its opposite."""

from collections.abc import Callable

# Takes a statement, its parameters as a JSON array, and how many rows it must write. Gives JSON, or raises.
Execute = Callable[[str, str, int], str]

TAKE = "UPDATE stock SET quantity = quantity - $2 WHERE item = $1 AND quantity >= $2 AND $2 > 0"
PUT_BACK = "UPDATE stock SET quantity = quantity + $2 WHERE item = $1"


def commit(execute: Execute, step_input: str) -> tuple[str, bytes]:
    """Takes `[item, quantity]` from the stock. Gives the output and the undo data."""
    return execute(TAKE, step_input, 1), step_input.encode()


def rollback(execute: Execute, data: bytes | None) -> None:
    # Without data, `commit` never succeeded, so none of its SQL was applied.
    if data is not None:
        execute(PUT_BACK, data.decode(), 1)

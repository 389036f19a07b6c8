"""Connects the handler to wit/deps/shardwright.wit, from which the build generates `wit_world`."""

from handler import restock
from wit_world import exports
from wit_world.exports.handler import Event
from wit_world.imports import events, sql


class Handler(exports.Handler):
    def handle(self, event: Event) -> None:
        restock(execute, publish, event.key, event.payload)


def execute(statement: str, params: str, expect_rows: int) -> str:
    # Left uncaught, the host's `Err` becomes the handler's error, and stays permanent or retryable.
    return sql.execute([sql.Statement(statement, params, expect_rows, shard=None)])[0]


def publish(topic: str, key: str | None, payload: str) -> None:
    events.publish(events.Message(topic, key, payload))

"""Keeps `catalog` as a copy of `products`, from rows of the backfill and live events alike."""

import json

from wit_world import exports
from wit_world.exports.handler import Event
from wit_world.imports import sql

# Writes no row unless the version is newer than the one that is stored.
ADVANCE = """
    INSERT INTO catalog_versions (id, version) VALUES ($1, $2)
    ON CONFLICT (id) DO UPDATE SET version = excluded.version WHERE catalog_versions.version < excluded.version
"""
REMOVE = "DELETE FROM catalog WHERE id = $1"
ADD = "INSERT INTO catalog (category, id, name, cents) VALUES ($1, $2, $3, $4)"


class Handler(exports.Handler):
    def handle(self, event: Event) -> None:
        product = json.loads(event.payload)
        if not write(ADVANCE, product["id"], product["version"]):
            return
        # The category may have changed, and with it the shard, so the old row is found by its id alone.
        write(REMOVE, product["id"])
        if event.topic == "product.changed":
            write(ADD, product["category"], product["id"], product["name"], product["cents"])


def write(statement: str, *params: object) -> int:
    """Runs a statement, and gives the number of rows that it wrote."""
    [result] = sql.execute([sql.Statement(statement, json.dumps(params), expect_rows=None, shard=None)])
    return int(json.loads(result)["rows_affected"])

"""Reserves an order's stock, and gives it back if the payment fails."""

import json

from wit_world import exports
from wit_world.exports.handler import Event
from wit_world.imports import events, sql

TAKE = "UPDATE stock SET quantity = quantity - $2 WHERE item = $1 AND quantity >= $2"
GIVE_BACK = "UPDATE stock SET quantity = quantity + $2 WHERE item = $1"


class Handler(exports.Handler):
    def handle(self, event: Event) -> None:
        order = json.loads(event.payload)
        params = json.dumps([order["item"], order["quantity"]])
        if event.topic == "order.placed":
            # No `expect_rows`: too little stock is an outcome, and an error would make a dead letter.
            [result] = sql.execute([sql.Statement(TAKE, params, expect_rows=None, shard=None)])
            topic = "stock.reserved" if json.loads(result)["rows_affected"] else "stock.refused"
        else:
            sql.execute([sql.Statement(GIVE_BACK, params, expect_rows=1, shard=None)])
            topic = "stock.released"
        events.publish(events.Message(topic, event.key, event.payload))

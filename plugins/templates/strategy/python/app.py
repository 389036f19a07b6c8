"""Connects the rule to wit/deps/shardwright.wit, from which the build generates `wit_world`."""

from componentize_py_types import Err
from wit_world import exports
from wit_world.exports.strategy import Bound, KeyRange, Placement, Traits
from wit_world.imports import log
from wit_world.imports.types import Error_Permanent, Value, Value_Integer, Value_Text, Value_Uuid

from strategy import shard_of, shards_between

KEY_TYPES = (Value_Integer, Value_Text, Value_Uuid)

# Each call gets a new `Strategy` object, so `self` cannot keep anything.
shards: list[str] = []


class Strategy(exports.Strategy):
    def configure(self, placement: Placement) -> Traits:
        # To take params, `import json` at the top, then: json.loads(placement.params).get("block", 1000)
        shards[:] = placement.shards
        log.write(log.Level.DEBUG, f"routing over {len(shards)} shards")
        return Traits(folds_text=False)

    def route(self, keys: list[list[Value]]) -> list[str | None]:
        return [shard_of(plain(key), shards) for key in keys]

    def narrow(self, key_range: KeyRange) -> list[str]:
        match key_range:
            case KeyRange(Bound(Value_Integer(lower)), Bound(Value_Integer(upper))):
                return shards_between(lower, upper, shards)
        return shards


def plain(key: list[Value]) -> int | str:
    if len(key) == 1 and isinstance(key[0], KEY_TYPES):
        return key[0].value
    raise Err(Error_Permanent("the key must be one integer, text or UUID column"))

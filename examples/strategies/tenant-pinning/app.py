"""Connects the rule to wit/deps/shardwright.wit, from which the build generates `wit_world`."""

import json

from componentize_py_types import Err
from wit_world import exports
from wit_world.exports.strategy import KeyRange, Placement, Traits
from wit_world.imports.types import Error_Permanent, Value, Value_Integer, Value_Text, Value_Uuid

from strategy import ParamsError, Tenants

KEY_TYPES = (Value_Integer, Value_Text, Value_Uuid)

# Each call gets a new `Strategy` object, so `self` cannot keep anything.
tenants: Tenants


class Strategy(exports.Strategy):
    def configure(self, placement: Placement) -> Traits:
        global tenants
        try:
            tenants = Tenants(placement.shards, json.loads(placement.params))
        except ParamsError as error:
            raise Err(Error_Permanent(str(error))) from error
        return Traits(folds_text=False)

    def route(self, keys: list[list[Value]]) -> list[str | None]:
        return [tenants.shard_of(*tenant_and_id(key)) for key in keys]

    def narrow(self, key_range: KeyRange) -> list[str]:
        bound = key_range.lower
        if bound and bound.inclusive and bound == key_range.upper and isinstance(bound.value, KEY_TYPES):
            return tenants.shards_of(str(bound.value.value))
        return tenants.shards


def tenant_and_id(key: list[Value]) -> tuple[str, str]:
    if len(key) == 2 and isinstance(key[0], KEY_TYPES) and isinstance(key[1], KEY_TYPES):
        return str(key[0].value), str(key[1].value)
    raise Err(Error_Permanent("the key must be two columns, tenant and id, each an integer, text or UUID"))

"""Pinned tenants are spread over shards of their own. Every other tenant lives whole on one shared shard."""

from hashlib import blake2b


class ParamsError(Exception):
    """The table's params cannot be used. The message names the cause."""


class Tenants:
    def __init__(self, shards: list[str], params: dict[str, object]) -> None:
        for name in params:
            if name not in ("pinned", "shared"):
                raise ParamsError(f"unknown param `{name}`: the params are `pinned` and `shared`")
        self.shards = shards
        self.pinned = read_pinned(params.get("pinned"), shards)
        if "shared" in params:
            self.shared = read_shards("shared", params["shared"], shards)
        else:
            taken = {shard for own in self.pinned.values() for shard in own}
            self.shared = [shard for shard in shards if shard not in taken]
            if not self.shared:
                raise ParamsError("every shard has a pinned tenant, so `shared` must name the shards for the others")

    def shard_of(self, tenant: str, row_id: str) -> str:
        own = self.pinned.get(tenant)
        return rendezvous(row_id, own) if own else rendezvous(tenant, self.shared)

    def shards_of(self, tenant: str) -> list[str]:
        return self.pinned.get(tenant) or [rendezvous(tenant, self.shared)]


def rendezvous(text: str, shards: list[str]) -> str:
    """The shard that scores the text highest. The order of the shards does not matter."""
    # A shard id cannot hold a colon, so no two pairs of shard and text give the same bytes.
    return max(shards, key=lambda shard: (blake2b(f"{shard}:{text}".encode(), digest_size=8).digest(), shard))


def read_pinned(value: object, shards: list[str]) -> dict[str, list[str]]:
    if not isinstance(value, dict):
        raise ParamsError('`pinned` must be a table of tenants and their shards, such as { acme = ["a"] }')
    for tenant in value:
        if tenant.endswith(" "):
            raise ParamsError(f"the tenant `{tenant}` can never match, because keys arrive without trailing spaces")
    return {tenant: read_shards(f"pinned.{tenant}", own, shards) for tenant, own in value.items()}


def read_shards(param: str, value: object, shards: list[str]) -> list[str]:
    if not isinstance(value, list) or not value or not all(isinstance(shard, str) for shard in value):
        raise ParamsError(f"`{param}` must be a list of one or more shard ids")
    for shard in value:
        if shard not in shards:
            raise ParamsError(f"`{param}` names `{shard}`, which is not one of the table's shards")
        if value.count(shard) > 1:
            raise ParamsError(f"`{param}` names `{shard}` more than once")
    return value

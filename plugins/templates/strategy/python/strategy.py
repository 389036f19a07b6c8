"""The rule, as plain Python. Change `shard_of`, and keep `shards_between` in step with it."""

BLOCK = 1000


def shard_of(key: int | str, shards: list[str]) -> str | None:
    """The shard of an integer, text or UUID key. `None` means that no shard takes it."""
    slot = key // BLOCK if isinstance(key, int) else fnv1a(key)
    return shards[slot % len(shards)]


def shards_between(lower: int, upper: int, shards: list[str]) -> list[str]:
    """Every shard that can hold a key from `lower` to `upper`. Leaving one out loses rows from results."""
    blocks = range(lower // BLOCK, upper // BLOCK + 1)
    return [shards[block % len(shards)] for block in blocks[: len(shards)]]


def fnv1a(text: str) -> int:
    digest = 0x811C9DC5
    for byte in text.encode():
        digest = ((digest ^ byte) * 0x01000193) & 0xFFFFFFFF
    return digest

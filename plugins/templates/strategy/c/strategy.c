// Change the `shard_of` functions, and keep `can_hold` in step with them.
#include "strategy.h"

enum { BLOCK = 1000 };

// C's division rounds towards zero, and its remainder keeps the sign.
static int64_t block_of(int64_t key) { return key / BLOCK - (key % BLOCK < 0); }

static size_t wrap(int64_t slot, size_t count) {
    int64_t remainder = slot % (int64_t)count;
    return (size_t)(remainder < 0 ? remainder + (int64_t)count : remainder);
}

size_t shard_of_integer(int64_t key, size_t count) { return wrap(block_of(key), count); }

size_t shard_of_text(const uint8_t *text, size_t length, size_t count) {
    uint32_t fnv1a = 0x811c9dc5;
    for (size_t i = 0; i < length; i++) {
        fnv1a = (fnv1a ^ text[i]) * 0x01000193;
    }
    return fnv1a % count;
}

bool can_hold(size_t shard, int64_t lower, int64_t upper, size_t count) {
    int64_t first = block_of(lower);
    return first + (int64_t)wrap((int64_t)shard - first, count) <= block_of(upper);
}

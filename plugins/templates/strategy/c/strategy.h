// The rule, as plain C. A shard is an index into the table's list of `count` shards.
#ifndef STRATEGY_H
#define STRATEGY_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

size_t shard_of_integer(int64_t key, size_t count);
size_t shard_of_text(const uint8_t *text, size_t length, size_t count);

// Whether a shard can hold a key from `lower` to `upper`. A wrong `false` loses rows from results.
bool can_hold(size_t shard, int64_t lower, int64_t upper, size_t count);

#endif

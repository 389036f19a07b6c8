// Redis Cluster's mapping from keys to slots, and from slots to nodes.
#ifndef SLOTS_H
#define SLOTS_H

#include <stddef.h>
#include <stdint.h>

enum { SLOTS = 16384 };

uint16_t slot_of(const uint8_t *key, size_t length);

// Each of `count` shards owns one run of slots, in order. The runs are as equal as they can be.
size_t owner_of(uint16_t slot, size_t count);

#endif

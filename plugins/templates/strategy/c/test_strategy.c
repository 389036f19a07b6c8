#include "strategy.h"

#include <assert.h>
#include <stdio.h>

static void a_block_of_ids_stays_together(void) {
    assert(shard_of_integer(0, 3) == 0);
    assert(shard_of_integer(999, 3) == 0);
    assert(shard_of_integer(1000, 3) == 1);
    assert(shard_of_integer(-1, 3) == 2);
}

static void text_goes_by_its_hash(void) { assert(shard_of_text((const uint8_t *)"foobar", 6, 1000) == 720); }

static void a_range_reaches_the_shards_of_its_blocks(void) {
    assert(can_hold(0, -1, 0, 3) && !can_hold(1, -1, 0, 3) && can_hold(2, -1, 0, 3));
    assert(can_hold(1, INT64_MIN, INT64_MAX, 3));
}

int main(void) {
    a_block_of_ids_stays_together();
    text_goes_by_its_hash();
    a_range_reaches_the_shards_of_its_blocks();
    puts("ok");
}

#include "slots.h"

#include <assert.h>
#include <stdio.h>
#include <string.h>

static uint16_t slot(const char *key) { return slot_of((const uint8_t *)key, strlen(key)); }

static void a_plain_key_has_the_slot_of_its_checksum(void) {
    assert(slot("123456789") == 0x31c3);
    assert(slot("foo") == 12182);
    assert(slot("") == 0);
}

static void only_the_first_tag_counts(void) {
    assert(slot("cart:{foo}:items") == slot("foo"));
    assert(slot("{foo}{bar}") == slot("foo"));
    assert(slot("a{{foo}}") == slot("{foo"));
}

static void an_empty_or_open_tag_is_no_tag(void) {
    assert(slot("{}{foo}") != slot("foo") && slot("{}{foo}") != slot(""));
    assert(slot("}{foo") != slot("foo"));
}

static void three_shards_split_the_slots_as_a_new_cluster_does(void) {
    assert(owner_of(0, 3) == 0 && owner_of(5460, 3) == 0);
    assert(owner_of(5461, 3) == 1 && owner_of(10922, 3) == 1);
    assert(owner_of(10923, 3) == 2 && owner_of(SLOTS - 1, 3) == 2);
}

int main(void) {
    a_plain_key_has_the_slot_of_its_checksum();
    only_the_first_tag_counts();
    an_empty_or_open_tag_is_no_tag();
    three_shards_split_the_slots_as_a_new_cluster_does();
    puts("ok");
}

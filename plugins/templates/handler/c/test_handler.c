#include "handler.h"

#include <assert.h>
#include <stdio.h>
#include <string.h>

static uint8_t payload_json[] = "[\"apple\", 2]";
static const bytes_t apples = {payload_json, sizeof payload_json - 1};

static bool shard_is_up;
static const char *last_topic;

static bool execute(const char *sql, bytes_t params, uint64_t expect_rows) {
    assert(strstr(sql, "quantity + $2") && params.ptr == apples.ptr && expect_rows == 1);
    return shard_is_up;
}

static bool publish(const char *topic, const bytes_t *key, bytes_t payload) {
    assert(!key && payload.ptr == apples.ptr);
    last_topic = topic;
    return true;
}

int main(void) {
    const host_t host = {execute, publish};
    bool succeeded = restock(&host, NULL, apples);
    assert(!succeeded && !last_topic);

    shard_is_up = true;
    succeeded = restock(&host, NULL, apples);
    assert(succeeded && last_topic && strcmp(last_topic, "stock.raised") == 0);
    puts("ok");
}

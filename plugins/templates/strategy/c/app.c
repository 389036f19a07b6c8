// Connects the rule to wit/deps/shardwright.wit, from which the build generates bindings/plugin.h.
// A function owns its arguments. The bindings free what it returns, so that must come from malloc.
#include "plugin.h"
#include "strategy.h"

#include <stdlib.h>

#define STRATEGY(name) exports_shardwright_plugin_strategy_##name

static plugin_list_string_t shards;

static void copy_shard(plugin_string_t *into, size_t shard) {
    plugin_string_dup_n(into, (const char *)shards.ptr[shard].ptr, shards.ptr[shard].len);
}

bool STRATEGY(configure)(STRATEGY(placement_t) *placement, STRATEGY(traits_t) *traits, STRATEGY(error_t) *error) {
    // To take params, parse the JSON in `placement->params`. Like every string here, it does not end in a NUL.
    shards = placement->shards;
    plugin_string_free(&placement->params);
    plugin_string_t message;
    plugin_string_set(&message, "configured");
    shardwright_plugin_log_write(SHARDWRIGHT_PLUGIN_LOG_LEVEL_DEBUG, &message);
    traits->folds_text = false;
    return true;
}

static bool route_key(const STRATEGY(key_t) *key, plugin_option_string_t *answer) {
    const STRATEGY(value_t) *value = key->ptr;
    switch (key->len == 1 ? value->tag : -1) {
    case SHARDWRIGHT_PLUGIN_TYPES_VALUE_INTEGER:
        copy_shard(&answer->val, shard_of_integer(value->val.integer, shards.len));
        break;
    case SHARDWRIGHT_PLUGIN_TYPES_VALUE_TEXT:
    case SHARDWRIGHT_PLUGIN_TYPES_VALUE_UUID:
        copy_shard(&answer->val, shard_of_text(value->val.text.ptr, value->val.text.len, shards.len));
        break;
    default:
        return false;
    }
    answer->is_some = true;
    return true;
}

bool STRATEGY(route)(STRATEGY(list_key_t) *keys, plugin_list_option_string_t *answers, STRATEGY(error_t) *error) {
    *answers = (plugin_list_option_string_t){calloc(keys->len, sizeof *answers->ptr), keys->len};
    bool ok = true;
    for (size_t i = 0; ok && i < keys->len; i++) {
        ok = route_key(&keys->ptr[i], &answers->ptr[i]);
    }
    STRATEGY(list_key_free)(keys);
    if (!ok) {
        plugin_list_option_string_free(answers);
        error->tag = SHARDWRIGHT_PLUGIN_TYPES_ERROR_PERMANENT;
        plugin_string_dup(&error->val.permanent, "the key must be one integer, text or UUID column");
    }
    return ok;
}

static int64_t integer_or(const STRATEGY(option_bound_t) *bound, int64_t open) {
    bool is_integer = bound->is_some && bound->val.value.tag == SHARDWRIGHT_PLUGIN_TYPES_VALUE_INTEGER;
    return is_integer ? bound->val.value.val.integer : open;
}

bool STRATEGY(narrow)(STRATEGY(key_range_t) *range, plugin_list_string_t *named, STRATEGY(error_t) *error) {
    int64_t lower = integer_or(&range->lower, INT64_MIN);
    int64_t upper = integer_or(&range->upper, INT64_MAX);
    STRATEGY(key_range_free)(range);
    *named = (plugin_list_string_t){NULL, 0};
    for (size_t shard = 0; shard < shards.len; shard++) {
        if (can_hold(shard, lower, upper, shards.len)) {
            // The bindings do not free an empty list.
            named->ptr = named->ptr ? named->ptr : calloc(shards.len, sizeof *named->ptr);
            copy_shard(&named->ptr[named->len++], shard);
        }
    }
    return true;
}

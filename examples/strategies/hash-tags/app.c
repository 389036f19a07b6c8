// Connects the rule to wit/deps/shardwright.wit, from which the build generates bindings/plugin.h.
#include "plugin.h"
#include "slots.h"

#include <stdlib.h>

#define STRATEGY(name) exports_shardwright_plugin_strategy_##name

static plugin_list_string_t shards;

static void copy_shard(plugin_string_t *into, size_t shard) {
    plugin_string_dup_n(into, (const char *)shards.ptr[shard].ptr, shards.ptr[shard].len);
}

static bool refuse(STRATEGY(error_t) *error, const char *reason) {
    error->tag = SHARDWRIGHT_PLUGIN_TYPES_ERROR_PERMANENT;
    plugin_string_dup(&error->val.permanent, reason);
    return false;
}

bool STRATEGY(configure)(STRATEGY(placement_t) *placement, STRATEGY(traits_t) *traits, STRATEGY(error_t) *error) {
    bool has_params = placement->params.len > sizeof "{}" - 1;
    shards = placement->shards;
    plugin_string_free(&placement->params);
    traits->folds_text = false;
    return !has_params || refuse(error, "this strategy takes no params");
}

static bool route_key(const STRATEGY(key_t) *key, plugin_option_string_t *answer) {
    const STRATEGY(value_t) *value = key->ptr;
    if (key->len == 1 && value->tag == SHARDWRIGHT_PLUGIN_TYPES_VALUE_TEXT) {
        copy_shard(&answer->val, owner_of(slot_of(value->val.text.ptr, value->val.text.len), shards.len));
    } else if (key->len == 1 && value->tag == SHARDWRIGHT_PLUGIN_TYPES_VALUE_BYTES) {
        copy_shard(&answer->val, owner_of(slot_of(value->val.bytes.ptr, value->val.bytes.len), shards.len));
    } else {
        return false;
    }
    answer->is_some = true;
    return true;
}

bool STRATEGY(route)(STRATEGY(list_key_t) *keys, plugin_list_option_string_t *answers, STRATEGY(error_t) *error) {
    *answers = (plugin_list_option_string_t){calloc(keys->len, sizeof *answers->ptr), keys->len};
    size_t routed = 0;
    while (routed < keys->len && route_key(&keys->ptr[routed], &answers->ptr[routed])) {
        routed++;
    }
    STRATEGY(list_key_free)(keys);
    if (routed < answers->len) {
        plugin_list_option_string_free(answers);
        return refuse(error, "the key must be one text or bytes column");
    }
    return true;
}

bool STRATEGY(narrow)(STRATEGY(key_range_t) *range, plugin_list_string_t *named, STRATEGY(error_t) *error) {
    STRATEGY(key_range_free)(range);
    *named = (plugin_list_string_t){calloc(shards.len, sizeof *named->ptr), shards.len};
    for (size_t shard = 0; shard < shards.len; shard++) {
        copy_shard(&named->ptr[shard], shard);
    }
    return true;
}

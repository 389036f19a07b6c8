// A strategy that misbehaves to order. A text key is a command, and the params may name a flaw.
#include "plugin.h"

#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

#define STRATEGY(name) exports_shardwright_plugin_strategy_##name

// Lower integers go to `a`, and the others to `b`. It is far from any sample key.
enum { BORDER = 123457 };

static char *params;
static void *volatile kept;
static int keys_seen;

static char *terminated(const plugin_string_t *text) { return strndup((const char *)text->ptr, text->len); }

static const char *after(const char *prefix, const char *text) {
    return strncmp(text, prefix, strlen(prefix)) == 0 ? text + strlen(prefix) : NULL;
}

static long descend(long depth);
static long (*volatile again)(long) = descend;
static long descend(long depth) { return depth == 0 ? 0 : again(depth - 1) ^ depth; }

static void make_trouble(const char *command) {
    const char *rest = NULL;
    if (after("loop", command)) {
        puts("looping");
        fflush(stdout);
        for (;;) {
            kept = NULL;
        }
    } else if (after("grow", command)) {
        for (;;) {
            kept = malloc(1 << 20);
        }
    } else if (after("leak", command)) {
        kept = malloc(1 << 20);
    } else if ((rest = after("recurse ", command))) {
        again(strtol(rest, NULL, 10));
    } else if (after("trap", command)) {
        fputs("my last words\n", stderr);
        abort();
    } else if (after("exit", command)) {
        exit(3);
    } else if (after("sleep", command)) {
        sleep(3600);
    } else if (after("hoard", command)) {
        while (open(".", O_RDONLY) >= 0) {
        }
    } else if ((rest = after("say ", command))) {
        plugin_string_t message;
        plugin_string_set(&message, rest);
        shardwright_plugin_log_write(SHARDWRIGHT_PLUGIN_LOG_LEVEL_ERROR, &message);
        printf("out: %s", rest);
        fflush(stdout);
        fprintf(stderr, "err: %s\n", rest);
    } else if (after("chatter", command)) {
        for (int line = 0; line < 100000; line++) {
            printf("chatter %d\n", line);
        }
    }
}

// Gives a shard, or NULL for an error.
static const char *obey(const char *command) {
    static char answer[100000];
    const char *rest = NULL;
    make_trouble(command);
    if ((rest = after("shard ", command))) {
        return rest;
    }
    if ((rest = after("env ", command))) {
        return getenv(rest);
    }
    if ((rest = after("read ", command))) {
        FILE *file = fopen(rest, "r");
        return file && fgets(answer, 2, file) && fclose(file) == 0 ? answer : NULL;
    }
    if ((rest = after("write ", command))) {
        return open(rest, O_WRONLY | O_CREAT) >= 0 ? "a" : NULL;
    }
    if (after("flood", command)) {
        for (size_t i = 0; i + 1 < sizeof answer; i++) {
            answer[i] = 'x';
        }
        return answer;
    }
    if (after("time", command)) {
        return time(NULL) == 0 ? "a" : "b";
    }
    return strstr(params, "minds-case") && command[0] == 'U' ? "b" : "a";
}

static const char *place(int64_t key) {
    for (int step = 0; step < 20000 && strstr(params, "slow"); step++) {
        kept = NULL;
    }
    if (key < 0 && strstr(params, "traps-below-zero")) {
        abort();
    }
    return (strstr(params, "takes-turns") ? keys_seen++ % 2 : key < BORDER) ? "a" : "b";
}

bool STRATEGY(configure)(STRATEGY(placement_t) *placement, STRATEGY(traits_t) *traits, STRATEGY(error_t) *error) {
    params = terminated(&placement->params);
    if (strstr(params, "hangs")) {
        make_trouble("loop");
    }
    traits->folds_text = strstr(params, "minds-case");
    return true;
}

bool STRATEGY(route)(STRATEGY(list_key_t) *keys, plugin_list_option_string_t *answers, STRATEGY(error_t) *error) {
    *answers = (plugin_list_option_string_t){calloc(keys->len + 1, sizeof *answers->ptr), keys->len};
    for (size_t i = 0; i < keys->len; i++) {
        const STRATEGY(value_t) *value = keys->ptr[i].ptr;
        char *command = value->tag == SHARDWRIGHT_PLUGIN_TYPES_VALUE_TEXT ? terminated(&value->val.text) : strdup("");
        const char *shard = value->tag == SHARDWRIGHT_PLUGIN_TYPES_VALUE_INTEGER ? place(value->val.integer) : obey(command);
        bool may_retry = after("retry", command);
        answers->len += (size_t)(after("extra", command) != NULL) - (size_t)(after("mute", command) != NULL);
        if (!shard || may_retry) {
            error->tag = may_retry ? SHARDWRIGHT_PLUGIN_TYPES_ERROR_RETRYABLE : SHARDWRIGHT_PLUGIN_TYPES_ERROR_PERMANENT;
            plugin_string_dup(&error->val.permanent, "no luck");
            free(command);
            return false;
        }
        answers->ptr[i].is_some = true;
        plugin_string_dup(&answers->ptr[i].val, shard);
        free(command);
    }
    STRATEGY(list_key_free)(keys);
    return true;
}

bool STRATEGY(narrow)(STRATEGY(key_range_t) *range, plugin_list_string_t *named, STRATEGY(error_t) *error) {
    const STRATEGY(value_t) *upper = &range->upper.val.value;
    int64_t last_on_a = strstr(params, "off-by-one") ? BORDER : BORDER - 1;
    bool only_a = range->upper.is_some && upper->tag == SHARDWRIGHT_PLUGIN_TYPES_VALUE_INTEGER && upper->val.integer <= last_on_a;
    *named = (plugin_list_string_t){calloc(2, sizeof *named->ptr), only_a ? 1 : 2};
    plugin_string_dup(&named->ptr[0], "a");
    plugin_string_dup(&named->ptr[1], "b");
    return true;
}

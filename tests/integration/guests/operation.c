// An operation that obeys its input: a JSON string with a verb and perhaps an argument.
#include "plugin.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define OPERATION(name) exports_shardwright_plugin_operation_##name

// A test makes another version by changing this text in the built file.
static const char *volatile version = "\"version-1\"";

// An instance serves one call, so nothing here is freed.
static char *command;

static char *argument(const char *verb, const OPERATION(step_t) *step) {
    command = command ? command : strndup((const char *)step->input.ptr + 1, step->input.len - 2);
    return strncmp(command, verb, strlen(verb)) == 0 ? command + strlen(verb) : NULL;
}

static bool refuse(OPERATION(error_t) *error, const char *reason) {
    error->tag = SHARDWRIGHT_PLUGIN_TYPES_ERROR_PERMANENT;
    plugin_string_dup(&error->val.permanent, reason);
    return false;
}

static bool execute(const char *sql, plugin_string_t *result, OPERATION(error_t) *error) {
    shardwright_plugin_sql_statement_t statement = {0};
    plugin_string_set(&statement.sql, sql);
    plugin_string_set(&statement.params, "[]");
    plugin_list_string_t results;
    bool ok = shardwright_plugin_sql_execute(&(shardwright_plugin_sql_list_statement_t){&statement, 1}, &results, error);
    *result = ok ? results.ptr[0] : *result;
    return ok;
}

// Runs statements one call at a time, and ignores their errors if asked.
static bool execute_each(char *script, bool careless, OPERATION(done_t) *done, OPERATION(error_t) *error) {
    for (const char *sql = strtok(script, ";"); sql; sql = strtok(NULL, ";")) {
        if (strcmp(sql, "trap") == 0) {
            abort();
        }
        while (strcmp(sql, "loop") == 0) {
            version = NULL;
        }
        if (!execute(sql, &done->output, error) && !careless) {
            return false;
        }
    }
    return true;
}

bool OPERATION(commit)(OPERATION(step_t) *step, OPERATION(done_t) *done, OPERATION(error_t) *error) {
    char *rest = NULL;
    *done = (OPERATION(done_t)){.undo = {.tag = EXPORTS_SHARDWRIGHT_PLUGIN_OPERATION_UNDO_DATA}};
    plugin_string_dup(&done->output, version);
    if ((rest = argument("data ", step))) {
        size_t size = strtoul(rest, NULL, 10);
        done->undo.val.data = (plugin_list_u8_t){malloc(size), size};
        for (size_t i = 0; i < size; i++) {
            done->undo.val.data.ptr[i] = (uint8_t)(i % 251);
        }
    } else if ((rest = argument("jump ", step))) {
        done->next = (OPERATION(next_t)){EXPORTS_SHARDWRIGHT_PLUGIN_OPERATION_NEXT_STAGE, {strtoul(rest, NULL, 10)}};
    } else if (argument("outputs", step)) {
        done->output = step->outputs;
        done->undo.tag = EXPORTS_SHARDWRIGHT_PLUGIN_OPERATION_UNDO_NOTHING;
    } else if (argument("garble", step)) {
        plugin_string_dup(&done->output, "not JSON");
    } else if ((rest = argument("sql ", step))) {
        return execute_each(rest, false, done, error);
    } else if ((rest = argument("careless ", step))) {
        return execute_each(rest, true, done, error);
    } else if ((rest = argument("blab ", step))) {
        plugin_string_t name;
        plugin_string_t value;
        plugin_string_set(&name, rest);
        if (!shardwright_plugin_config_get(&name, &value, error)) {
            return false;
        }
        fprintf(stderr, "it is %.*s\n", (int)value.len, value.ptr);
        *error = (OPERATION(error_t)){SHARDWRIGHT_PLUGIN_TYPES_ERROR_PERMANENT, {.permanent = value}};
        return false;
    }
    return true;
}

bool OPERATION(rollback)(OPERATION(step_t) *step, plugin_list_u8_t *data, OPERATION(error_t) *error) {
    const char *size = argument("data ", step);
    if (size && (!data || data->len != strtoul(size, NULL, 10))) {
        return refuse(error, "the data has another size");
    }
    for (size_t i = 0; size && i < data->len; i++) {
        if (data->ptr[i] != i % 251) {
            return refuse(error, "the data has changed");
        }
    }
    return !(argument("buggy", step) && strchr(version, '1')) || refuse(error, "the first version cannot undo this");
}

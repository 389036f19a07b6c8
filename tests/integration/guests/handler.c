// A handler that obeys a script: its payload if that is a JSON string, or else its config value `script`.
// Commands end with `;`. `{id}`, `{key}`, `{time}` and `{topic}` stand for the event's, and any other `{name}` for
// that number in the payload. A command that is not listed in `obey` is SQL.
#include "plugin.h"

#include <stdlib.h>
#include <string.h>

typedef exports_shardwright_plugin_handler_event_t event_t;
typedef exports_shardwright_plugin_handler_error_t error_t;

static volatile bool looping = true;

static plugin_string_t value_of(const event_t *event, const char *name) {
    const char *names[] = {"id", "key", "time", "topic"};
    const plugin_string_t values[] = {event->id, event->key.val, event->time, event->topic};
    for (size_t i = 0; i < sizeof names / sizeof *names; i++) {
        if (strcmp(name, names[i]) == 0) {
            return values[i];
        }
    }
    const char *payload = (const char *)event->payload.ptr;
    size_t size = strlen(name);
    for (size_t at = 1; at + size + 2 < event->payload.len; at++) {
        if (payload[at - 1] == '"' && strncmp(payload + at, name, size) == 0 && payload[at + size] == '"') {
            const char *value = payload + at + size + 2;
            return (plugin_string_t){(uint8_t *)value, strcspn(value, ",}")};
        }
    }
    abort();
}

static char *filled(const event_t *event, const char *command) {
    static char out[4096];
    size_t length = 0;
    for (const char *next = command; *next; next++) {
        plugin_string_t part = {(uint8_t *)next, 1};
        if (*next == '{') {
            size_t size = strcspn(++next, "}");
            char *name = strndup(next, size);
            part = value_of(event, name);
            free(name);
            next += size;
        }
        for (size_t i = 0; i < part.len; i++) {
            out[length++] = (char)part.ptr[i];
        }
    }
    out[length] = 0;
    return out;
}

static bool fail(error_t *error, uint8_t tag, const char *reason) {
    error->tag = tag;
    plugin_string_dup(&error->val.permanent, reason);
    return false;
}

static bool obey(const event_t *event, char *command, error_t *error) {
    if (strcmp(command, "trap") == 0) {
        abort();
    }
    while (strcmp(command, "loop") == 0 && looping) {
    }
    if (strcmp(command, "refuse") == 0) {
        return fail(error, SHARDWRIGHT_PLUGIN_TYPES_ERROR_PERMANENT, "it will not");
    }
    if (strncmp(command, "until ", 6) == 0) {
        return event->attempt >= strtoul(command + 6, NULL, 10) ||
               fail(error, SHARDWRIGHT_PLUGIN_TYPES_ERROR_RETRYABLE, "not yet");
    }
    if (strncmp(command, "publish ", 8) == 0) {
        shardwright_plugin_events_message_t message = {.key = event->key, .payload = event->payload};
        plugin_string_set(&message.topic, command + 8);
        return shardwright_plugin_events_publish(&message, error);
    }
    bool careless = strncmp(command, "careless ", 9) == 0;
    shardwright_plugin_sql_statement_t statement = {0};
    plugin_string_set(&statement.sql, careless ? command + 9 : command);
    plugin_string_set(&statement.params, "[]");
    plugin_list_string_t results;
    shardwright_plugin_sql_list_statement_t statements = {&statement, 1};
    return shardwright_plugin_sql_execute(&statements, &results, error) || careless;
}

bool exports_shardwright_plugin_handler_handle(event_t *event, error_t *error) {
    plugin_string_t script = {event->payload.ptr + 1, event->payload.len - 2};
    plugin_string_t name;
    plugin_string_set(&name, "script");
    if (event->payload.ptr[0] != '"' && !shardwright_plugin_config_get(&name, &script, error)) {
        return false;
    }
    char *commands = strndup((const char *)script.ptr, script.len);
    bool succeeded = true;
    for (const char *command = strtok(commands, ";"); command && succeeded; command = strtok(NULL, ";")) {
        succeeded = obey(event, filled(event, command), error);
    }
    free(commands);
    return succeeded;
}

// Connects the handler to wit/deps/shardwright.wit, from which the build generates bindings/plugin.h.
// Nothing needs freeing, because an instance ends with its call.
#include "handler.h"
#include "plugin.h"

static shardwright_plugin_types_error_t last_error;

static bool execute(const char *sql, bytes_t params, uint64_t expect_rows) {
    shardwright_plugin_sql_statement_t statement = {
        .params = {params.ptr, params.len},
        .expect_rows = {true, expect_rows},
    };
    plugin_string_set(&statement.sql, sql);
    shardwright_plugin_sql_list_statement_t statements = {&statement, 1};
    plugin_list_string_t results;
    return shardwright_plugin_sql_execute(&statements, &results, &last_error);
}

static bool publish(const char *topic, const bytes_t *key, bytes_t payload) {
    shardwright_plugin_events_message_t message = {.payload = {payload.ptr, payload.len}};
    plugin_string_set(&message.topic, topic);
    if (key) {
        message.key = (plugin_option_string_t){true, {key->ptr, key->len}};
    }
    return shardwright_plugin_events_publish(&message, &last_error);
}

bool exports_shardwright_plugin_handler_handle(exports_shardwright_plugin_handler_event_t *event,
                                               exports_shardwright_plugin_handler_error_t *error) {
    const bytes_t *key = event->key.is_some ? &(bytes_t){event->key.val.ptr, event->key.val.len} : NULL;
    bool succeeded = restock(&(host_t){execute, publish}, key, (bytes_t){event->payload.ptr, event->payload.len});
    *error = last_error;
    return succeeded;
}

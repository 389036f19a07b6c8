// Connects the step to wit/deps/shardwright.wit, from which the build generates bindings/plugin.h.
// The bindings free what a function returns, so that must come from malloc, as arguments and the host's answers do.
// Nothing else needs freeing, because an instance ends with its call.
#include "operation.h"
#include "plugin.h"

#define OPERATION(name) exports_shardwright_plugin_operation_##name

static outcome_t execute(const char *sql, bytes_t params, uint64_t expect_rows) {
    shardwright_plugin_sql_statement_t statement = {
        .params = {params.ptr, params.len},
        .expect_rows = {true, expect_rows},
    };
    plugin_string_set(&statement.sql, sql);
    shardwright_plugin_sql_list_statement_t statements = {&statement, 1};
    plugin_list_string_t results;
    shardwright_plugin_sql_error_t error;
    if (shardwright_plugin_sql_execute(&statements, &results, &error)) {
        return (outcome_t){SUCCEEDED, {results.ptr[0].ptr, results.ptr[0].len}};
    }
    if (error.tag == SHARDWRIGHT_PLUGIN_TYPES_ERROR_RETRYABLE) {
        return (outcome_t){RETRYABLE_ERROR, {error.val.retryable.ptr, error.val.retryable.len}};
    }
    return (outcome_t){PERMANENT_ERROR, {error.val.permanent.ptr, error.val.permanent.len}};
}

static bool succeeded(outcome_t outcome, OPERATION(error_t) *error) {
    plugin_string_t message = {outcome.text.ptr, outcome.text.len};
    if (outcome.status == RETRYABLE_ERROR) {
        *error = (OPERATION(error_t)){SHARDWRIGHT_PLUGIN_TYPES_ERROR_RETRYABLE, {.retryable = message}};
    } else if (outcome.status == PERMANENT_ERROR) {
        *error = (OPERATION(error_t)){SHARDWRIGHT_PLUGIN_TYPES_ERROR_PERMANENT, {.permanent = message}};
    }
    return outcome.status == SUCCEEDED;
}

bool OPERATION(commit)(OPERATION(step_t) *step, OPERATION(done_t) *done, OPERATION(error_t) *error) {
    bytes_t undo = {NULL, 0};
    outcome_t outcome = commit(execute, (bytes_t){step->input.ptr, step->input.len}, &undo);
    if (!succeeded(outcome, error)) {
        return false;
    }
    *done = (OPERATION(done_t)){
        .output = {outcome.text.ptr, outcome.text.len},
        .undo = {EXPORTS_SHARDWRIGHT_PLUGIN_OPERATION_UNDO_DATA, {.data = {undo.ptr, undo.len}}},
        .next = {.tag = EXPORTS_SHARDWRIGHT_PLUGIN_OPERATION_NEXT_PLANNED},
    };
    return true;
}

bool OPERATION(rollback)(OPERATION(step_t) *step, plugin_list_u8_t *data, OPERATION(error_t) *error) {
    return succeeded(rollback(execute, data ? &(bytes_t){data->ptr, data->len} : NULL), error);
}

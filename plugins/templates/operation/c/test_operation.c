#include "operation.h"

#include <assert.h>
#include <stdbool.h>
#include <stdio.h>
#include <string.h>

static uint8_t input_json[] = "[\"apple\", 2]";
static uint8_t answer_text[] = "the host's answer";
static const bytes_t input = {input_json, sizeof input_json - 1};
static const bytes_t answer = {answer_text, sizeof answer_text - 1};

static status_t status;
static const char *last_sql;

static bool equal(bytes_t a, bytes_t b) { return a.len == b.len && memcmp(a.ptr, b.ptr, a.len) == 0; }

static outcome_t execute(const char *sql, bytes_t params, uint64_t expect_rows) {
    assert(equal(params, input) && expect_rows == 1);
    last_sql = sql;
    return (outcome_t){status, answer};
}

static void rollback_puts_back_what_commit_took(void) {
    status = SUCCEEDED;
    bytes_t undo;
    outcome_t outcome = commit(execute, input, &undo);
    assert(outcome.status == SUCCEEDED && equal(outcome.text, answer) && strstr(last_sql, "quantity - $2"));
    outcome = rollback(execute, &undo);
    assert(outcome.status == SUCCEEDED && strstr(last_sql, "quantity + $2"));
}

static void rollback_without_data_does_nothing(void) {
    last_sql = NULL;
    outcome_t outcome = rollback(execute, NULL);
    assert(outcome.status == SUCCEEDED && !last_sql);
}

static void an_sql_error_is_passed_on(status_t error) {
    status = error;
    bytes_t undo;
    outcome_t outcome = commit(execute, input, &undo);
    assert(outcome.status == error && equal(outcome.text, answer));
    outcome = rollback(execute, &input);
    assert(outcome.status == error && equal(outcome.text, answer));
}

int main(void) {
    rollback_puts_back_what_commit_took();
    rollback_without_data_does_nothing();
    an_sql_error_is_passed_on(PERMANENT_ERROR);
    an_sql_error_is_passed_on(RETRYABLE_ERROR);
    puts("ok");
}

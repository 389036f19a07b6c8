// The step, as plain C.
#ifndef OPERATION_H
#define OPERATION_H

#include <stddef.h>
#include <stdint.h>

typedef struct {
    uint8_t *ptr;
    size_t len;
} bytes_t;

typedef enum { SUCCEEDED, PERMANENT_ERROR, RETRYABLE_ERROR } status_t;

typedef struct {
    status_t status;
    // JSON after a success, and otherwise the error's message.
    bytes_t text;
} outcome_t;

// Takes a statement, its parameters as a JSON array, and how many rows it must write.
typedef outcome_t execute_t(const char *sql, bytes_t params, uint64_t expect_rows);

// Takes `[item, quantity]` from the stock. Gives the output, and sets the undo data.
outcome_t commit(execute_t *execute, bytes_t input, bytes_t *undo);

// `data` is NULL if `commit` never succeeded.
outcome_t rollback(execute_t *execute, const bytes_t *data);

#endif

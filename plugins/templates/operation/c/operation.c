// Change `commit`, and keep `rollback` its opposite.
#include "operation.h"

static const char TAKE[] = "UPDATE stock SET quantity = quantity - $2 WHERE item = $1 AND quantity >= $2 AND $2 > 0";
static const char PUT_BACK[] = "UPDATE stock SET quantity = quantity + $2 WHERE item = $1";

outcome_t commit(execute_t *execute, bytes_t input, bytes_t *undo) {
    *undo = input;
    return execute(TAKE, input, 1);
}

outcome_t rollback(execute_t *execute, const bytes_t *data) {
    // Without data, none of the SQL of `commit` was applied.
    return data ? execute(PUT_BACK, *data, 1) : (outcome_t){.status = SUCCEEDED};
}

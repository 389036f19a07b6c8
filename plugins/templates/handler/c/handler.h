// The handler, as plain C.
#ifndef HANDLER_H
#define HANDLER_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

typedef struct {
    uint8_t *ptr;
    size_t len;
} bytes_t;

// Each returns false after it has noted an error, which then becomes the handler's.
typedef struct {
    // Takes a statement, its parameters as a JSON array, and how many rows it must write.
    bool (*execute)(const char *sql, bytes_t params, uint64_t expect_rows);
    bool (*publish)(const char *topic, const bytes_t *key, bytes_t payload);
} host_t;

// Adds `[item, quantity]` to the stock. `key` is NULL for an event without one.
bool restock(const host_t *host, const bytes_t *key, bytes_t payload);

#endif

#include "handler.h"

static const char ADD[] = "UPDATE stock SET quantity = quantity + $2 WHERE item = $1";

bool restock(const host_t *host, const bytes_t *key, bytes_t payload) {
    return host->execute(ADD, payload, 1) && host->publish("stock.raised", key, payload);
}

#include "slots.h"

#include <string.h>

// The XMODEM variant: polynomial 0x1021, starting from zero.
static uint16_t crc16(const uint8_t *bytes, size_t length) {
    uint16_t crc = 0;
    for (size_t i = 0; i < length; i++) {
        crc ^= (uint16_t)(bytes[i] << 8);
        for (int bit = 0; bit < 8; bit++) {
            crc = (uint16_t)((crc << 1) ^ (crc & 0x8000 ? 0x1021 : 0));
        }
    }
    return crc;
}

uint16_t slot_of(const uint8_t *key, size_t length) {
    const uint8_t *open = memchr(key, '{', length);
    const uint8_t *close = open ? memchr(open, '}', length - (size_t)(open - key)) : NULL;
    if (close && close > open + 1) {
        return crc16(open + 1, (size_t)(close - open - 1)) % SLOTS;
    }
    return crc16(key, length) % SLOTS;
}

// A slot goes to the run that holds its middle.
size_t owner_of(uint16_t slot, size_t count) { return (size_t)((2ULL * slot + 1) * count / (2ULL * SLOTS)); }

/* Arbitrary bytes as text that is safe to show. */
#include "base.h"

#include <stdio.h>
#include <string.h>

/* Control characters, and those that break lines or reorder the text around them. */
static bool is_unsafe(uint32_t point)
{
    return point < 0x20 || (point >= 0x7f && point <= 0x9f) || point == 0x061c || point == 0x200e ||
           point == 0x200f || (point >= 0x2028 && point <= 0x202e) ||
           (point >= 0x2066 && point <= 0x2069) || point == 0xfffe || point == 0xffff;
}

/* The length of the well-formed, printable character at the start of `bytes`, or 0. */
static size_t printable_length(const uint8_t *bytes, size_t length)
{
    static const uint32_t smallest[] = {0, 0, 0x80, 0x800, 0x10000};
    if (bytes[0] < 0x80)
        return is_unsafe(bytes[0]) ? 0 : 1;
    if (bytes[0] < 0xc0 || bytes[0] > 0xf7)
        return 0;
    size_t count = 2 + (size_t)(bytes[0] >= 0xe0) + (size_t)(bytes[0] >= 0xf0);
    if (count > length)
        return 0;
    uint32_t point = bytes[0] & (0x7fU >> count);
    for (size_t i = 1; i < count; i++) {
        if ((bytes[i] & 0xc0) != 0x80)
            return 0;
        point = point << 6 | (bytes[i] & 0x3fU);
    }
    bool valid = point >= smallest[count] && point <= 0x10ffff && (point & ~0x7ffU) != 0xd800;
    return valid && !is_unsafe(point) ? count : 0;
}

char *text_escape(char *out, size_t capacity, const void *bytes, size_t length)
{
    const uint8_t *next = bytes;
    size_t used = 0;
    assert(capacity > 0);
    while (length > 0) {
        char piece[5];
        size_t taken = printable_length(next, length);
        size_t size = taken;
        if (taken == 0) {
            size = (size_t)snprintf(piece, sizeof piece, "\\x%02x", *next);
            taken = 1;
        } else if (*next == '\\') {
            piece[0] = piece[1] = '\\';
            size = 2;
        } else {
            memcpy(piece, next, taken);
        }
        if (used + size >= capacity)
            break;
        memcpy(out + used, piece, size);
        used += size;
        next += taken;
        length -= taken;
    }
    out[used] = '\0';
    return out;
}

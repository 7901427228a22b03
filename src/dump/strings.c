/* Arbitrary bytes as terminal text and as JSON strings. */
#include <string.h>

#include "dump_sheet.h"

#define REPLACEMENT_CHARACTER 0xfffdU

static bool is_continuation(uint8_t byte)
{
    return (byte & 0xc0) == 0x80;
}

void write_escaped(FILE *out, const void *bytes, size_t length)
{
    enum {
        PIECE = 256,
        LONGEST_TAIL = 3
    };
    char text[TEXT_ESCAPED_SIZE(PIECE + LONGEST_TAIL)];

    for (const uint8_t *at = bytes; length > 0;) {
        size_t piece = MIN(length, PIECE);
        while (piece < MIN(length, PIECE + LONGEST_TAIL) && is_continuation(at[piece]))
            piece++;
        (void)fputs(text_escape(text, sizeof(text), at, piece), out);
        at += piece;
        length -= piece;
    }
}

/* The length of the well-formed sequence at `at`, or 0. */
static size_t decode_utf8(const uint8_t *at, size_t available, uint32_t *code)
{
    static const uint32_t smallest[] = {[2] = 0x80, [3] = 0x800, [4] = 0x10000};

    *code = at[0];
    if (at[0] < 0x80)
        return 1;
    size_t length = at[0] >= 0xf0 ? 4 : at[0] >= 0xe0 ? 3 : 2;
    if (at[0] < 0xc0 || at[0] >= 0xf8 || length > available)
        return 0;
    *code &= 0x7fU >> length;
    for (size_t i = 1; i < length; i++) {
        if (!is_continuation(at[i]))
            return 0;
        *code = *code << 6 | (at[i] & 0x3fU);
    }
    bool surrogate = *code >= 0xd800 && *code <= 0xdfff;
    return *code < smallest[length] || *code > 0x10ffff || surrogate ? 0 : length;
}

static void write_json_character(FILE *out, uint32_t code)
{
    if (code == '"' || code == '\\') {
        (void)putc_unlocked('\\', out);
        (void)putc_unlocked((int)code, out);
    } else if (code >= ' ' && code <= '~' && code != '<' && code != '>' && code != '&') {
        (void)putc_unlocked((int)code, out);
    } else if (code < 0x10000) {
        (void)fprintf(out, "\\u%04x", code);
    } else {
        code -= 0x10000;
        (void)fprintf(out, "\\u%04x\\u%04x", 0xd800 + (code >> 10), 0xdc00 + (code & 0x3ff));
    }
}

bool write_json_string(FILE *out, const void *bytes, size_t length)
{
    const uint8_t *at = bytes;
    bool exact = true;

    (void)putc_unlocked('"', out);
    for (size_t done = 0; done < length;) {
        uint32_t code;
        size_t used = decode_utf8(at + done, length - done, &code);
        exact &= used > 0;
        write_json_character(out, used ? code : REPLACEMENT_CHARACTER);
        done += used ? used : 1;
    }
    (void)putc_unlocked('"', out);
    return exact;
}

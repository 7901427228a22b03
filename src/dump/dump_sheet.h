/*
 * A sheet streams one view as text or as JSON, so that each view is written once and the two forms
 * cannot disagree. It holds nothing back but the current line.
 *
 * A sheet is a group. A group holds fields, groups and tables; a table holds rows of fields. In
 * text a row shows only the fields that its table has a column for, and they must come in the
 * columns' order. Write errors are left in the stream, for ferror.
 */
#ifndef ADAPT_DUMP_SHEET_H
#define ADAPT_DUMP_SHEET_H

#include <stdio.h>

#include "base.h"

/* A list of these ends with a NULL key. A negative width aligns to the left, as in printf. */
struct column {
    const char *key;
    int width;
};

struct sheet {
    FILE *out;
    bool json;
    unsigned depth;
    bool first; /* nothing stands in the innermost group, table or row yet */
    bool in_row;
    const struct column *columns; /* of the open table */
    const struct column *next_column;
};

void sheet_begin(struct sheet *sheet, FILE *out, bool json);
void sheet_end(struct sheet *sheet);

void sheet_group(struct sheet *sheet, const char *key);
void sheet_group_end(struct sheet *sheet);
void sheet_table(struct sheet *sheet, const char *key, const struct column *columns);
void sheet_table_end(struct sheet *sheet);
void sheet_row(struct sheet *sheet);
void sheet_row_end(struct sheet *sheet);

void sheet_number(struct sheet *sheet, const char *key, uint64_t value);
/* A number where 0 means none. */
void sheet_id(struct sheet *sheet, const char *key, uint64_t value);
/* A number that may pass 2^53, which JSON readers would round: a string in hexadecimal. */
void sheet_hex(struct sheet *sheet, const char *key, uint64_t value);
/* Bytes in JSON; "1.5 GiB" in text. */
void sheet_size(struct sheet *sheet, const char *key, uint64_t bytes);
/* Seconds since 1970 in JSON, with KEY_nsec beside it; a date in UTC in text. */
void sheet_time(struct sheet *sheet, const char *key, int64_t seconds, uint32_t nanoseconds);
void sheet_flag(struct sheet *sheet, const char *key, bool value);
/* No value: null in JSON, a dash in text. */
void sheet_null(struct sheet *sheet, const char *key);
/* Text that is already safe on a terminal. NULL is no value. */
void sheet_word(struct sheet *sheet, const char *key, const char *word);
/* A user's bytes. If they are not UTF-8, JSON gets a likeness, and the exact bytes in KEY_hex. */
void sheet_bytes(struct sheet *sheet, const char *key, const void *bytes, size_t length);

/* The writers of strings, for formats that a sheet does not cover. */
void write_escaped(FILE *out, const void *bytes, size_t length);
/* Writes a string of plain ASCII that is also safe inside HTML. False if the bytes are not UTF-8.
 */
bool write_json_string(FILE *out, const void *bytes, size_t length);

#endif

#include <ctype.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include "dump_sheet.h"

#define LABEL_WIDTH 24

PRINTF_LIKE(2, 3)
static void put(struct sheet *sheet, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    (void)vfprintf(sheet->out, format, arguments);
    va_end(arguments);
}

static void put_text(struct sheet *sheet, const char *text)
{
    (void)fputs_unlocked(text, sheet->out);
}

static void put_spaces(struct sheet *sheet, int count)
{
    while (count-- > 0)
        (void)putc_unlocked(' ', sheet->out);
}

static void indent(struct sheet *sheet)
{
    put_spaces(sheet, 2 * (int)sheet->depth);
}

/* ---- JSON: a line for each field of a group, and for each row ---- */

static void json_item(struct sheet *sheet, const char *key, const char *suffix)
{
    if (!sheet->first)
        put_text(sheet, sheet->in_row ? ", " : ",");
    if (!sheet->in_row) {
        put_text(sheet, "\n");
        indent(sheet);
    }
    sheet->first = false;
    if (key) {
        put_text(sheet, "\"");
        put_text(sheet, key);
        put_text(sheet, suffix);
        put_text(sheet, "\": ");
    }
}

/* ---- Text ---- */

static void put_label(struct sheet *sheet, const char *key, bool upper_case)
{
    for (; *key; key++)
        (void)putc_unlocked(*key == '_' ? ' ' : upper_case ? toupper(*key) : *key, sheet->out);
}

static int column_width(const struct column *column)
{
    return MAX(abs(column->width), (int)strlen(column->key));
}

/* Pads before or after a cell's `length` characters. No line ends in spaces. */
static void pad_cell(struct sheet *sheet, const struct column *column, size_t length, bool before)
{
    int padding = MAX(column_width(column) - (int)MIN(length, 1000), 0);
    if (before)
        put_spaces(sheet, column->width > 0 ? padding : 0);
    else if (column[1].key)
        put_spaces(sheet, 2 + (column->width > 0 ? 0 : padding));
}

static void put_heading(struct sheet *sheet)
{
    indent(sheet);
    for (const struct column *column = sheet->columns; column->key; column++) {
        pad_cell(sheet, column, strlen(column->key), true);
        put_label(sheet, column->key, true);
        pad_cell(sheet, column, strlen(column->key), false);
    }
    put_text(sheet, "\n");
}

/* False if the field is not shown. */
static bool text_field(struct sheet *sheet, const char *key, size_t length)
{
    if (sheet->in_row) {
        const struct column *column = sheet->next_column;
        if (!column->key || strcmp(column->key, key) != 0)
            return false;
        pad_cell(sheet, column, length, true);
        return true;
    }
    indent(sheet);
    put_label(sheet, key, false);
    put_spaces(sheet, MAX(LABEL_WIDTH - 2 * (int)sheet->depth - (int)strlen(key), 2));
    sheet->first = false;
    return true;
}

static void text_field_end(struct sheet *sheet, size_t length)
{
    if (sheet->in_row)
        pad_cell(sheet, sheet->next_column++, length, false);
    else
        put_text(sheet, "\n");
}

/* ---- Structure ---- */

static void open_part(struct sheet *sheet, const char *key, const char *bracket)
{
    if (sheet->json) {
        json_item(sheet, key, "");
        put_text(sheet, bracket);
    } else {
        if (sheet->depth == 0 && !sheet->first)
            put_text(sheet, "\n");
        indent(sheet);
        put_label(sheet, key, false);
        put_text(sheet, "\n");
    }
    sheet->depth++;
    sheet->first = true;
}

static void close_part(struct sheet *sheet, const char *bracket)
{
    if (!sheet->json && sheet->first) {
        indent(sheet);
        put_text(sheet, "none\n");
    }
    sheet->depth--;
    if (sheet->json) {
        if (!sheet->first) {
            put_text(sheet, "\n");
            indent(sheet);
        }
        put_text(sheet, bracket);
    }
    sheet->first = false;
}

void sheet_begin(struct sheet *sheet, FILE *out, bool json)
{
    *sheet = (struct sheet){.out = out, .json = json, .depth = json, .first = true};
    if (json)
        put_text(sheet, "{");
}

void sheet_end(struct sheet *sheet)
{
    if (sheet->json)
        close_part(sheet, "}\n");
}

void sheet_group(struct sheet *sheet, const char *key)
{
    open_part(sheet, key, "{");
}

void sheet_group_end(struct sheet *sheet)
{
    close_part(sheet, "}");
}

void sheet_table(struct sheet *sheet, const char *key, const struct column *columns)
{
    open_part(sheet, key, "[");
    sheet->columns = columns;
}

void sheet_table_end(struct sheet *sheet)
{
    close_part(sheet, "]");
    sheet->columns = NULL;
}

void sheet_row(struct sheet *sheet)
{
    if (sheet->json) {
        json_item(sheet, NULL, "");
        put_text(sheet, "{");
    } else {
        if (sheet->first)
            put_heading(sheet);
        indent(sheet);
    }
    sheet->first = true;
    sheet->in_row = true;
    sheet->next_column = sheet->columns;
}

void sheet_row_end(struct sheet *sheet)
{
    assert(sheet->json || !sheet->next_column->key);
    put_text(sheet, sheet->json ? "}" : "\n");
    sheet->first = false;
    sheet->in_row = false;
}

/* ---- Fields ---- */

/* `value` is already spelled for the sheet's form. */
static void field(struct sheet *sheet, const char *key, const char *value)
{
    if (sheet->json) {
        json_item(sheet, key, "");
        put_text(sheet, value);
    } else if (text_field(sheet, key, strlen(value))) {
        put_text(sheet, value);
        text_field_end(sheet, strlen(value));
    }
}

void sheet_number(struct sheet *sheet, const char *key, uint64_t value)
{
    char text[24];
    char *digit = text + sizeof(text) - 1;
    *digit = '\0';
    do
        *--digit = (char)('0' + value % 10);
    while (value /= 10);
    field(sheet, key, digit);
}

void sheet_id(struct sheet *sheet, const char *key, uint64_t value)
{
    if (value)
        sheet_number(sheet, key, value);
    else
        sheet_null(sheet, key);
}

void sheet_hex(struct sheet *sheet, const char *key, uint64_t value)
{
    char text[24];
    (void)snprintf(text, sizeof(text), "0x%" PRIx64, value);
    sheet_word(sheet, key, text);
}

void sheet_size(struct sheet *sheet, const char *key, uint64_t bytes)
{
    if (sheet->json)
        sheet_number(sheet, key, bytes);
    else
        field(sheet, key, SIZE_TEXT(bytes));
}

void sheet_time(struct sheet *sheet, const char *key, int64_t seconds, uint32_t nanoseconds)
{
    if (sheet->json) {
        json_item(sheet, key, "");
        put(sheet, "%" PRId64, seconds);
        json_item(sheet, key, "_nsec");
        put(sheet, "%" PRIu32, nanoseconds);
        return;
    }
    char text[64];
    struct tm parts;
    if (!gmtime_r(&(time_t){seconds}, &parts) || !strftime(text, sizeof(text), "%FT%TZ", &parts))
        (void)snprintf(text, sizeof(text), "@%" PRId64, seconds);
    field(sheet, key, text);
}

void sheet_flag(struct sheet *sheet, const char *key, bool value)
{
    if (sheet->json)
        field(sheet, key, value ? "true" : "false");
    else
        field(sheet, key, value ? "yes" : "no");
}

void sheet_null(struct sheet *sheet, const char *key)
{
    field(sheet, key, sheet->json ? "null" : "-");
}

void sheet_word(struct sheet *sheet, const char *key, const char *word)
{
    if (!word)
        sheet_null(sheet, key);
    else if (sheet->json)
        sheet_bytes(sheet, key, word, strlen(word));
    else
        field(sheet, key, word);
}

void sheet_bytes(struct sheet *sheet, const char *key, const void *bytes, size_t length)
{
    if (!sheet->json) {
        if (text_field(sheet, key, length)) {
            write_escaped(sheet->out, bytes, length);
            text_field_end(sheet, length);
        }
        return;
    }
    json_item(sheet, key, "");
    if (write_json_string(sheet->out, bytes, length))
        return;
    json_item(sheet, key, "_hex");
    put_text(sheet, "\"");
    for (size_t i = 0; i < length; i++)
        put(sheet, "%02x", ((const uint8_t *)bytes)[i]);
    put_text(sheet, "\"");
}

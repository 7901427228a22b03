/* What the commands that use libadapt share. */
#ifndef ADAPT_LIBRARY_TOOL_H
#define ADAPT_LIBRARY_TOOL_H

#include <adapt/adapt.h>

#include "commands.h"

/* What a body that lists gathers before it returns: nothing is printed inside a transaction. */
#define TOOL_BATCH 512U

bool tool_has_verb(int argc, char **argv, const char *verb);
int tool_unknown_verb(int argc, char **argv, struct error *error);

/* What follows the verb. Options come first, so that a key or a value may start with a dash. */
struct tool_line {
    const char *const *options; /* at most two, then NULL */
    int min, max;               /* operands */

    bool given[2];
    char **operands;
    int count;
};
int tool_parse(int argc, char **argv, struct tool_line *line, struct error *error) MUST_CHECK;

int tool_open(const char *path, unsigned flags, adapt_pool **pool, struct error *error);
/* Closes the pool, and gives `result` unless only the closing failed. */
int tool_close(adapt_pool *pool, int result, struct error *error);

/* Appends bytes to a `struct vec` of characters, as text that is safe on a terminal. */
int tool_append_text(struct vec *text, adapt_bytes bytes, char after) MUST_CHECK;
/* Writes the characters to standard output, and empties the array. */
int tool_print(struct vec *text, struct error *error) MUST_CHECK;

#endif

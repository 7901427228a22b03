/* The file that --html or --tar writes. It takes the place of an earlier one only when complete. */
#ifndef ADAPT_DUMP_OUTPUT_H
#define ADAPT_DUMP_OUTPUT_H

#include <limits.h>
#include <stdio.h>
#include <sys/types.h>

#include "base.h"

struct output {
    FILE *stream;
    const char *name;
    char final[PATH_MAX];
    char temporary[PATH_MAX]; /* empty unless there is a file to rename or remove */
};

/* `name` may be "-". A pool is never replaced, and what adapt-dump did not write needs `force`. */
int output_open(struct output *output, const char *name, mode_t mode, bool force,
                struct error *error) MUST_CHECK;
/* Fails if anything written was lost. Unless `complete`, leaves no file and keeps the old one. */
int output_close(struct output *output, bool complete, struct error *error) MUST_CHECK;

#endif

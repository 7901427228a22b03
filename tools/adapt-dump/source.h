/* Where adapt-dump's views come from: a pool that it opens itself, or the daemon of a mount. */
#ifndef ADAPT_DUMP_SOURCE_H
#define ADAPT_DUMP_SOURCE_H

#include "cli.h"
#include "dump.h"

struct source {
    const struct cli_program *program;
    struct cli_progress progress;
    struct fs *fs;        /* NULL for a mount */
    struct vec recovered; /* struct journal_record_info */
    char mount[PATH_MAX]; /* the directory that paths start from; empty for a pool */
};

/* `path` is a pool, even one that is mounted, or a directory of a mount. */
int source_open(struct source *source, const struct cli_program *program, const char *path,
                struct error *error) MUST_CHECK;
void source_close(struct source *source);

/* As dump_show and dump_tar. */
int source_show(struct source *source, const struct dump_query *query, FILE *out,
                struct error *error) MUST_CHECK;
int source_tar(struct source *source, FILE *out, struct error *error) MUST_CHECK;

#endif

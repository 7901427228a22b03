/* Measures the names layer through the file system layer, with no kernel in between. */
#ifndef ADAPT_BENCH_NAMESPACE_H
#define ADAPT_BENCH_NAMESPACE_H

#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "fs_path.h"

/* ---- common.c. Whatever fails ends the program. ---- */

#define MUST(call) must((call), #call)
void must(long long result, const char *what);
void *must_append(struct vec *vec, size_t item_size);

/* An ordinary user, so that look-ups have to check search permission. */
extern const struct fs_caller user;

void pool_make(const char *path, uint64_t size);
/* Opens the pool, and waits until it is faulted in. */
struct fs *pool_use(const char *path, struct names_options options);
snode_id make(struct fs *fs, snode_id directory, const char *name, uint32_t type);
uint64_t random_below(uint64_t *state, uint64_t limit);

/* One line of results. */
void print_figure(const char *row, const char *side, double value);

/* ---- source_tree.c ---- */

struct source_entry {
    char *path; /* from the root of the pool */
    const char *name;
    size_t parent; /* an earlier entry; the first entry is the root, and has none */
    size_t below;  /* the entries that follow it, which are its descendants */
    unsigned depth;
    bool is_directory;
};

/* Reads the names below `folder`, and puts them where most of the files are `depth` names deep. */
void source_read(const char *folder, unsigned depth, struct vec *entries);
void source_free(struct vec *entries);

/* ---- The two benchmarks, which make their pools at `path` and unlink them ---- */

void measure_borders(const char *path, const char *source, unsigned rounds, double seconds);
void measure_scale(const char *path, bool flat, unsigned entries);

#endif

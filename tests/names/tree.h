/* A file system in a scratch pool, and short ways to build trees in it. All fail the test on error.
 */
#ifndef ADAPT_TEST_NAMES_TREE_H
#define ADAPT_TEST_NAMES_TREE_H

#include <stdio.h>
#include <stdlib.h>

#include "fs_path.h"
#include "support.h"

struct tree {
    struct fs *fs;
    const char *path;
    struct fs_options options; /* for the next opening */
    uint64_t free_at_start;
};

extern const struct fs_caller as_root;

void tree_open(struct tree *tree, uint64_t size, struct names_options options);
void tree_reopen(struct tree *tree);
/* Runs the checker, and gives the number of problems. `quietly` is for damage that is expected. */
uint64_t tree_problems(struct tree *tree, bool quietly);
/* Checks the pool, removes everything, expects all areas and all space back, and closes it. */
void tree_finish(struct tree *tree);
/* Closes and removes a pool that may be damaged. */
void tree_discard(struct tree *tree);

snode_id tree_make(struct tree *tree, snode_id directory, const char *name, uint32_t mode);
snode_id tree_mkdir(struct tree *tree, snode_id directory, const char *name);
/* The files "f<first>" and on. */
void tree_add_files(struct tree *tree, snode_id directory, unsigned first, unsigned count);
void tree_remove_files(struct tree *tree, snode_id directory, unsigned first, unsigned count);
void tree_rename(struct tree *tree, snode_id from, const char *name, snode_id to,
                 const char *new_name);
/* Expects the move to apply. */
void tree_move(struct tree *tree, enum names_move move, snode_id directory);

snode_id tree_find(struct tree *tree, const char *path);
unsigned tree_count_entries(struct tree *tree, snode_id directory);
struct names_counters tree_counters(struct tree *tree);
/* The area that holds the directory's entries. */
struct names_area tree_area(struct tree *tree, snode_id directory);
uint64_t tree_free_bytes(struct tree *tree);

/* A formatted string that lives until the end of the enclosing block. */
#define TEXT(...) tree_format((char[FS_NAME_MAX + 2]){0}, __VA_ARGS__)
const char *tree_format(char *out, const char *format, ...) PRINTF_LIKE(2, 3);

#endif

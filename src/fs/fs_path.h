/* Whole-path look-up: what a walk with fs_access and fs_find would give, in a probe per area. */
#ifndef ADAPT_FS_PATH_H
#define ADAPT_FS_PATH_H

#include "fs.h"

#define FS_SYMLINKS_MAX 40

enum fs_resolve_flag {
    FS_RESOLVE_NOFOLLOW = 1 << 0,    /* a symbolic link at the end is the result, as for lstat */
    FS_RESOLVE_NO_SYMLINKS = 1 << 1, /* -ELOOP in place of following any */
    /* -EXDEV for what would leave a mount: an absolute target, or ".." from the root. */
    FS_RESOLVE_INSIDE = 1 << 2,
};

/*
 * Resolves a path of any length from `start`, or from the root if it begins with a slash. Fails as
 * stat(2) does. A `caller` of NULL may search every directory. Takes no hold, and changes no atime.
 */
int fs_resolve(struct fs *fs, const struct fs_caller *caller, snode_id start, const char *path,
               unsigned flags, struct fs_attr *out) MUST_CHECK;

/* The same as a transaction body. Of `fs` it needs only the store, graph, names and data. */
int fs_resolve_in(struct fs *fs, struct tx *tx, const struct fs_caller *caller, snode_id start,
                  const char *path, unsigned flags, struct fs_attr *out) MUST_CHECK;

#endif

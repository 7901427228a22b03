/*
 * Paths are resolved in leaps over runs of plain names. Whatever a leap cannot settle (dots, a name
 * that is missing, a gate that does not vouch for the caller) is left to a step of an ordinary
 * walk, so the two agree on every error.
 */
#include <stdlib.h>
#include <unistd.h>

#include "fs_inode.h"
#include "fs_path.h"

struct walker {
    struct fs *fs;
    struct tx *tx;
    const struct fs_caller *caller;
    unsigned flags;

    const char *rest; /* of the path */
    const char *end;
    char *expansion; /* holds the rest, once a symbolic link has been followed */
    unsigned symlinks;
    struct names_entry at;
    snode_id parent; /* of `at`, if that is a symbolic link */
    bool may_leap;
};

static bool gate_admits(names_gate gate, const struct fs_caller *caller)
{
    return !caller || caller->uid == 0 || gate.v == GATE_OPEN.v ||
           (gate.v == caller->uid && gate.v != GATE_UNKNOWN.v);
}

/* Gives 1 if it got as far as leaps can for now, and 0 if a step has to follow. */
static int leap(struct walker *walker)
{
    struct names_reach reach;
    TRY(names_resolve(walker->fs->names, walker->tx, walker->at.inode, walker->rest,
                      (size_t)(walker->end - walker->rest), &reach));
    walker->may_leap = gate_admits(reach.gate, walker->caller);
    if (!walker->may_leap || reach.length == 0)
        return 0;
    walker->rest += reach.length;
    walker->at = reach.entry;
    walker->parent = reach.parent;
    return reach.entry.type != DT_DIR;
}

static bool is_named(struct name name, const char *text)
{
    return name.length == strlen(text) && memcmp(name.bytes, text, name.length) == 0;
}

static int step(struct walker *walker)
{
    struct fs *fs = walker->fs;
    struct name name = {walker->rest, strcspn(walker->rest, "/")};
    struct inode directory;
    snode_id here = walker->at.inode;
    TRY(inode_load_directory(fs, walker->tx, here, &directory));
    if (walker->caller)
        TRY(inode_access(fs, walker->tx, walker->caller, &directory, X_OK));
    walker->rest += name.length;
    walker->parent = here;
    if (name.length > FS_NAME_MAX)
        return -ENAMETOOLONG;
    if (is_named(name, "."))
        return 0;
    if (!is_named(name, ".."))
        return names_lookup(fs->names, walker->tx, here, name, &walker->at);
    if (here.v == FS_ROOT.v && (walker->flags & FS_RESOLVE_INSIDE))
        return -EXDEV;
    return names_parent(fs->names, walker->tx, here, &walker->at.inode);
}

static int follow_symlink(struct walker *walker)
{
    struct inode symlink;
    if (++walker->symlinks > FS_SYMLINKS_MAX || (walker->flags & FS_RESOLVE_NO_SYMLINKS))
        return -ELOOP;
    TRY(inode_load_entry(walker->fs, walker->tx, walker->at, &symlink));
    size_t rest = (size_t)(walker->end - walker->rest);
    char *path = malloc(FS_SYMLINK_MAX + rest + 1);
    if (!path)
        return -ENOMEM;
    int length = inode_read_target(walker->fs, walker->tx, &symlink, path);
    if (length >= 0)
        memcpy(path + length, walker->rest, rest + 1);
    free(walker->expansion);
    walker->expansion = path;
    TRY(length);
    if (path[0] == '/' && (walker->flags & FS_RESOLVE_INSIDE))
        return -EXDEV;
    walker->rest = path;
    walker->end = path + length + rest;
    walker->at = (struct names_entry){path[0] == '/' ? FS_ROOT : walker->parent, DT_DIR};
    return 0;
}

/* False at the end of the path. */
static bool skip_slashes(struct walker *walker)
{
    while (*walker->rest == '/')
        walker->rest++;
    return walker->rest < walker->end;
}

static int walk(struct walker *walker)
{
    while (skip_slashes(walker)) {
        int settled = walker->may_leap ? leap(walker) : 0;
        TRY(settled);
        if (!settled && skip_slashes(walker))
            TRY(step(walker));
        bool is_last = walker->rest == walker->end; /* a trailing slash asks for a directory */
        if (walker->at.type == DT_LNK && !(is_last && (walker->flags & FS_RESOLVE_NOFOLLOW)))
            TRY(follow_symlink(walker));
        else if (walker->at.type != DT_DIR && !is_last)
            return -ENOTDIR;
    }
    return 0;
}

int fs_resolve_in(struct fs *fs, struct tx *tx, const struct fs_caller *caller, snode_id start,
                  const char *path, unsigned flags, struct fs_attr *out)
{
    struct walker walker = {
        .fs = fs,
        .tx = tx,
        .caller = caller,
        .flags = flags,
        .rest = path,
        .end = path + strlen(path),
        .at = {path[0] == '/' ? FS_ROOT : start, DT_DIR},
        .may_leap = true,
    };
    if (path[0] == 0)
        return -ENOENT;
    int result = walk(&walker);
    free(walker.expansion);
    TRY(result);
    if (walker.at.inode.v == start.v) /* which, unlike what an entry names, may have been removed */
        return fs_getattr_in(fs, tx, start, out);
    struct inode inode;
    TRY(inode_load_entry(fs, tx, walker.at, &inode));
    return inode_describe(fs, tx, &inode, out);
}

int fs_resolve(struct fs *fs, const struct fs_caller *caller, snode_id start, const char *path,
               unsigned flags, struct fs_attr *out)
{
    return TX_READ(fs->store.journal, tx, fs_resolve_in(fs, tx, caller, start, path, flags, out));
}

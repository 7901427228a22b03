/* renameat2, with each of its flags, in one transaction. */
#include <stdio.h>

#include "fs_inode.h"

struct side {
    snode_id directory;
    struct name name;
    struct inode *parent;
    struct inode inode;
};

struct rename {
    const struct fs_caller *caller;
    unsigned flags;
    struct side from, to;
    struct inode parents[2]; /* both sides share the first if they are in one directory */
    bool replaces;
};

static int load_sides(struct fs *fs, struct tx *tx, struct rename *rename)
{
    struct side *from = &rename->from, *to = &rename->to;
    from->parent = &rename->parents[0];
    to->parent = &rename->parents[to->directory.v != from->directory.v];
    TRY(inode_load_directory(fs, tx, from->directory, from->parent));
    if (to->parent != from->parent)
        TRY(inode_load_directory(fs, tx, to->directory, to->parent));
    TRY(inode_load_child(fs, tx, from->directory, from->name, &from->inode));
    int result = inode_load_child(fs, tx, to->directory, to->name, &to->inode);
    rename->replaces = result == 0;
    if (result == 0)
        return rename->flags & RENAME_NOREPLACE ? -EEXIST : 0;
    bool may_be_new = !(rename->flags & RENAME_EXCHANGE) && to->parent->record.links > 0;
    return result == -ENOENT && may_be_new ? 0 : result;
}

static int check_flags(const struct rename *rename)
{
    TRY(inode_unprotected(rename->from.parent));
    TRY(inode_unprotected(&rename->from.inode));
    if (!rename->replaces)
        return inode_mutable(rename->to.parent);
    TRY(inode_unprotected(rename->to.parent));
    return inode_unprotected(&rename->to.inode);
}

/* 1 if `directory` is `top` or lies below it. */
static int is_within(struct fs *fs, struct tx *tx, snode_id directory, snode_id top)
{
    for (uint32_t depth = 0; depth < SNODE_LIMIT; depth++) {
        if (directory.v == top.v || directory.v == FS_ROOT.v)
            return directory.v == top.v;
        TRY(names_parent(fs->names, tx, directory, &directory));
    }
    return tx_damage(tx, OFF(0), "directory", "it is its own ancestor");
}

/* When one is a directory and the other is not, Linux first complains if it holds the other. */
static int explain_mismatch(struct fs *fs, struct tx *tx, const struct rename *rename)
{
    bool moves_directory = inode_is_directory(&rename->from.inode);
    const struct side *outer = moves_directory ? &rename->from : &rename->to;
    const struct side *inner = moves_directory ? &rename->to : &rename->from;
    int within = is_within(fs, tx, inner->directory, outer->inode.snode.id);
    TRY(within);
    if (moves_directory)
        return within ? -EINVAL : -ENOTDIR;
    return within ? -ENOTEMPTY : -EISDIR;
}

static int note_move(struct tx *tx, struct side *from, struct side *to, struct timespec now)
{
    to->parent->record.links += inode_is_directory(&from->inode);
    inode_lose_child(from->parent, &from->inode);
    return inode_store_changed(tx, &from->inode, now);
}

static int exchange(struct fs *fs, struct tx *tx, struct rename *rename, struct timespec now)
{
    struct side *from = &rename->from, *to = &rename->to;
    TRY(names_exchange(fs->names, tx, from->directory, from->name, to->directory, to->name));
    TRY(note_move(tx, from, to, now));
    return note_move(tx, to, from, now);
}

static int move(struct fs *fs, struct tx *tx, struct rename *rename, struct timespec now)
{
    struct side *from = &rename->from, *to = &rename->to;
    if (rename->replaces && inode_is_directory(&from->inode) != inode_is_directory(&to->inode))
        return explain_mismatch(fs, tx, rename);
    TRY(names_rename(fs->names, tx, from->directory, from->name, to->directory, to->name));
    TRY(note_move(tx, from, to, now));
    if (rename->flags & RENAME_WHITEOUT) {
        struct inode whiteout;
        TRY(inode_make_named(fs, tx, rename->caller, from->parent, from->name,
                             &(struct fs_new){.mode = S_IFCHR}, now, &whiteout));
    }
    if (!rename->replaces)
        return 0;
    inode_lose_child(to->parent, &to->inode);
    return inode_drop_link(fs, tx, &to->inode, now);
}

static int rename_in(struct fs *fs, struct tx *tx, struct rename *rename)
{
    TRY(load_sides(fs, tx, rename));
    if (rename->replaces && rename->from.inode.snode.id.v == rename->to.inode.snode.id.v)
        return 0;
    TRY(check_flags(rename));
    struct timespec now = fs_now(fs);
    int result =
        rename->flags & RENAME_EXCHANGE ? exchange(fs, tx, rename, now) : move(fs, tx, rename, now);
    TRY(result);
    TRY(inode_store_modified(tx, rename->from.parent, now));
    if (rename->to.parent != rename->from.parent)
        TRY(inode_store_modified(tx, rename->to.parent, now));
    return result;
}

int fs_rename(struct fs *fs, const struct fs_caller *caller, snode_id from_directory,
              const char *from_name, snode_id to_directory, const char *to_name, unsigned flags)
{
    if (flags != RENAME_EXCHANGE && (flags & ~(unsigned)(RENAME_NOREPLACE | RENAME_WHITEOUT)))
        return -EINVAL;
    struct rename rename = {
        .caller = caller,
        .flags = flags,
        .from = {.directory = from_directory, .name = NAME(from_name)},
        .to = {.directory = to_directory, .name = NAME(to_name)},
    };
    int result = FS_CHANGE(fs, tx, rename_in(fs, tx, &rename));
    return fs_finish(fs, rename.to.inode.snode.id, result);
}

/* Looking names up, listing them and removing them. */
#include "fs_inode.h"

/* A listing starts small, as the caller may want few entries. */
#define BATCH_FIRST 16U
#define BATCH_MAX 64U
#define ENTRIES_AHEAD 2

static int find_in(struct fs *fs, struct tx *tx, snode_id directory, const char *name,
                   struct fs_attr *out)
{
    if (strcmp(name, ".") == 0)
        return fs_getattr_in(fs, tx, directory, out);
    struct inode inode;
    names_expect(fs->names, tx, directory, NAME(name));
    TRY(inode_load_directory(fs, tx, directory, &inode));
    if (strcmp(name, "..") == 0) {
        struct names_entry parent = {.type = DT_DIR};
        TRY(names_parent(fs->names, tx, directory, &parent.inode));
        TRY(inode_load_entry(fs, tx, parent, &inode));
    } else {
        TRY(inode_load_child(fs, tx, directory, NAME(name), &inode));
    }
    return inode_describe(fs, tx, &inode, out);
}

int fs_find(struct fs *fs, snode_id directory, const char *name, struct fs_attr *out)
{
    return TX_READ(fs->store.journal, tx, find_in(fs, tx, directory, name, out));
}

int fs_lookup(struct fs *fs, snode_id directory, const char *name, struct fs_attr *out)
{
    if (strcmp(name, ".") == 0)
        return fs_hold(fs, directory, out);
    /* Between the two calls the inode may go, and its number may even pass to another. */
    for (;;) {
        TRY(fs_find(fs, directory, name, out));
        if (!fs->options.count_holds)
            return 0;
        uint32_t generation = out->generation;
        int result = fs_hold(fs, out->inode, out);
        if (result == -ESTALE)
            continue;
        if (result < 0 || out->generation == generation)
            return result;
        fs_forget(fs, out->inode, 1);
    }
}

/* ---- Listing ---- */

struct batch {
    struct inode directory;
    snode_id parent; /* only while the dots are wanted */
    struct names_item items[BATCH_MAX];
};

static int load_batch(struct fs *fs, struct tx *tx, snode_id directory, uint64_t cookie,
                      unsigned capacity, struct batch *batch)
{
    TRY(inode_load_directory(fs, tx, directory, &batch->directory));
    if (batch->directory.record.links == 0)
        return -ENOENT;
    if (cookie < FS_AFTER_DOTS)
        TRY(names_parent(fs->names, tx, directory, &batch->parent));
    return names_list(fs->names, tx, directory, cookie, batch->items, capacity);
}

static int visit_batch(const struct batch *batch, int count, uint64_t *cookie, fs_entry_fn *visit,
                       void *context)
{
    int result = 0;
    if (*cookie == 0) {
        struct fs_entry dot = {".", 1, batch->directory.snode.id, S_IFDIR, ++*cookie, {0}};
        result = visit(context, &dot);
    }
    if (result == 0 && *cookie == 1)
        result =
            visit(context, &(struct fs_entry){"..", 2, batch->parent, S_IFDIR, ++*cookie, {0}});
    for (int i = 0; result == 0 && i < count; i++) {
        const struct names_item *item = &batch->items[i];
        struct fs_entry entry = {.name = item->name,
                                 .length = item->length,
                                 .inode = item->entry.inode,
                                 .type = (uint32_t)DTTOIF(item->entry.type),
                                 .cookie = item->cookie};
        if (i + ENTRIES_AHEAD < count)
            entry.soon = item[ENTRIES_AHEAD].entry.inode;
        *cookie = item->cookie;
        result = visit(context, &entry);
    }
    return result;
}

int fs_list(struct fs *fs, snode_id directory, uint64_t cookie, fs_entry_fn *visit, void *context)
{
    struct batch batch;
    for (unsigned capacity = BATCH_FIRST;; capacity = MIN(2 * capacity, BATCH_MAX)) {
        int count =
            TX_READ(fs->store.journal, tx, load_batch(fs, tx, directory, cookie, capacity, &batch));
        if (count == -ENOENT)
            return 0;
        TRY(count);
        int stop = visit_batch(&batch, count, &cookie, visit, context);
        TRY(stop);
        if (stop || count == 0)
            break;
    }
    inode_accessed(fs, &batch.directory);
    return 0;
}

/* ---- Removing ---- */

static int remove_in(struct fs *fs, struct tx *tx, snode_id directory, struct name name,
                     bool is_directory, snode_id *removed)
{
    struct inode parent, inode;
    tx_use_reserve(tx);
    TRY(inode_load_directory(fs, tx, directory, &parent));
    TRY(inode_load_child(fs, tx, directory, name, &inode));
    TRY(inode_unprotected(&parent));
    TRY(inode_unprotected(&inode));
    if (inode_is_directory(&inode) != is_directory)
        return is_directory ? -ENOTDIR : -EISDIR;
    TRY(names_remove(fs->names, tx, directory, name, NULL));
    struct timespec now = fs_now(fs);
    inode_lose_child(&parent, &inode);
    TRY(inode_store_modified(tx, &parent, now));
    *removed = inode.snode.id;
    return inode_drop_link(fs, tx, &inode, now);
}

static int remove_name(struct fs *fs, snode_id directory, const char *name, bool is_directory)
{
    snode_id removed = {0};
    int result =
        FS_CHANGE(fs, tx, remove_in(fs, tx, directory, NAME(name), is_directory, &removed));
    return fs_finish(fs, removed, result);
}

int fs_unlink(struct fs *fs, snode_id directory, const char *name)
{
    return remove_name(fs, directory, name, false);
}

int fs_rmdir(struct fs *fs, snode_id directory, const char *name)
{
    return remove_name(fs, directory, name, true);
}

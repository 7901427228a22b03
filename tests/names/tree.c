#include "tree.h"

#include <unistd.h>

#include "check.h"

const struct fs_caller as_root = {0};

static void open_fs(struct tree *tree)
{
    struct error error;
    if (fs_open(tree->path, &tree->options, &tree->fs, &error) < 0)
        fail_msg("%s", error.text);
}

void tree_open(struct tree *tree, uint64_t size, struct names_options options)
{
    struct error error;
    *tree = (struct tree){
        .path = scratch_path(POOL_MEMORY),
        .options = {.names = options, .graph.seed = 1, .atime = FS_NOATIME},
    };
    if (fs_create_pool(tree->path, &(struct pool_recipe){.size = size, .seed = 1}, &tree->options,
                       &error) < 0)
        fail_msg("%s", error.text);
    open_fs(tree);
    tree->free_at_start = tree_free_bytes(tree);
}

void tree_reopen(struct tree *tree)
{
    assert_ok(fs_close(tree->fs));
    open_fs(tree);
}

uint64_t tree_problems(struct tree *tree, bool quietly)
{
    struct report report = quietly ? (struct report){0} : printing_report();
    assert_ok(check_fs(tree->fs, &report, NULL));
    return report.problems;
}

struct removal {
    struct fs *fs;
    snode_id directory;
};

static int remove_entry(void *context, const struct fs_entry *entry)
{
    const struct removal *removal = context;
    struct fs *fs = removal->fs;
    if (entry->type != S_IFDIR)
        return fs_unlink(fs, removal->directory, entry->name);
    TRY(fs_list(fs, entry->inode, FS_AFTER_DOTS, remove_entry,
                &(struct removal){fs, entry->inode}));
    return fs_rmdir(fs, removal->directory, entry->name);
}

void tree_finish(struct tree *tree)
{
    tree->options.names.sans_off = true;
    tree_reopen(tree);
    assert_int_equal(tree_problems(tree, false), 0);
    struct removal removal = {tree->fs, FS_ROOT};
    assert_ok(fs_list(tree->fs, FS_ROOT, FS_AFTER_DOTS, remove_entry, &removal));
    assert_int_equal(tree_problems(tree, false), 0);
    assert_int_equal(tree_counters(tree).areas, 1);
    tree_reopen(tree);
    /* The top area keeps the first page of its hash table. */
    assert_in_range(tree_free_bytes(tree), tree->free_at_start - POOL_PAGE, tree->free_at_start);
    tree_discard(tree);
}

void tree_discard(struct tree *tree)
{
    fs_drop(tree->fs);
    assert_int_equal(unlink(tree->path), 0);
}

snode_id tree_make(struct tree *tree, snode_id directory, const char *name, uint32_t mode)
{
    struct fs_attr attr;
    assert_ok(fs_make(tree->fs, &as_root, directory, name, &(struct fs_new){.mode = mode}, &attr));
    return attr.inode;
}

snode_id tree_mkdir(struct tree *tree, snode_id directory, const char *name)
{
    return tree_make(tree, directory, name, S_IFDIR | 0755);
}

void tree_add_files(struct tree *tree, snode_id directory, unsigned first, unsigned count)
{
    for (unsigned i = first; i < first + count; i++)
        tree_make(tree, directory, TEXT("f%u", i), S_IFREG | 0644);
}

void tree_remove_files(struct tree *tree, snode_id directory, unsigned first, unsigned count)
{
    for (unsigned i = first; i < first + count; i++)
        assert_ok(fs_unlink(tree->fs, directory, TEXT("f%u", i)));
}

void tree_rename(struct tree *tree, snode_id from, const char *name, snode_id to,
                 const char *new_name)
{
    assert_ok(fs_rename(tree->fs, &as_root, from, name, to, new_name, 0));
}

void tree_move(struct tree *tree, enum names_move move, snode_id directory)
{
    assert_int_equal(names_move(tree->fs->names, move, directory), 1);
}

snode_id tree_find(struct tree *tree, const char *path)
{
    struct fs_attr attr;
    assert_ok(fs_resolve(tree->fs, NULL, FS_ROOT, path, FS_RESOLVE_NOFOLLOW, &attr));
    return attr.inode;
}

static int count_entry(void *count, const struct fs_entry *entry)
{
    (void)entry;
    ++*(unsigned *)count;
    return 0;
}

unsigned tree_count_entries(struct tree *tree, snode_id directory)
{
    unsigned count = 0;
    assert_ok(fs_list(tree->fs, directory, FS_AFTER_DOTS, count_entry, &count));
    return count;
}

struct names_counters tree_counters(struct tree *tree)
{
    struct names_counters counters;
    names_counters(tree->fs->names, &counters);
    return counters;
}

static int find_area(struct names *names, struct tx *tx, snode_id directory, struct names_area *out)
{
    area_id id;
    TRY(names_area_of(names, tx, directory, &id));
    for (uint32_t index = 0;; index++) {
        TRY(names_area_at(names, tx, index, out));
        if (out->id.v == id.v)
            return 0;
    }
}

struct names_area tree_area(struct tree *tree, snode_id directory)
{
    struct names_area area;
    struct fs *fs = tree->fs;
    assert_ok(TX_READ(fs->store.journal, tx, find_area(fs->names, tx, directory, &area)));
    return area;
}

uint64_t tree_free_bytes(struct tree *tree)
{
    struct statvfs space;
    assert_ok(journal_reclaim(tree->fs->store.journal));
    assert_ok(fs_statfs(tree->fs, &space));
    return space.f_bfree * space.f_frsize;
}

const char *tree_format(char *out, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(out, FS_NAME_MAX + 2, format, arguments);
    va_end(arguments);
    return out;
}

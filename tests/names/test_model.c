/* Seeded changes and moves against a plain table of entries, in areas so small that they all meet.
 */
#include "tree.h"

#define ENTRIES 400
#define NONE (-1)

struct entry {
    bool used;
    bool is_directory;
    int parent;
    snode_id inode;
    uint64_t cookie; /* 0 until a listing has shown it under this name */
    char name[FS_NAME_MAX + 1];
};

struct model {
    struct tree tree;
    uint64_t chance;
    struct entry entries[ENTRIES]; /* the first is the root */
};

static unsigned below(struct model *model, unsigned limit)
{
    return (unsigned)chance_below(&model->chance, limit);
}

static int pick(struct model *model, bool directory)
{
    for (int at = (int)below(model, ENTRIES);; at = (at + 1) % ENTRIES)
        if (model->entries[at].used && (!directory || model->entries[at].is_directory))
            return at;
}

/* A third of the new entries crowd into two directories, which spreads them. */
static int pick_parent(struct model *model)
{
    int crowded = (int)below(model, 6);
    bool usable =
        crowded < 2 && model->entries[crowded].used && model->entries[crowded].is_directory;
    return usable ? crowded : pick(model, true);
}

/* Lengths on both sides of each point at which a name takes another slot. */
static void pick_name(struct model *model, char *name)
{
    static const unsigned lengths[] = {2, 2, 2, 2, 3, 3, 9, 9, 40, 80, 81, 192, 193, 255};
    unsigned length = lengths[below(model, COUNT_OF(lengths))];
    memset(name, 'n', length);
    name[0] = (char)('a' + below(model, 4));
    name[length - 1] = (char)('a' + below(model, 8));
    name[length] = 0;
}

static int child_named(const struct model *model, int parent, const char *name)
{
    for (int at = 1; at < ENTRIES; at++) {
        const struct entry *entry = &model->entries[at];
        if (entry->used && entry->parent == parent && (!name || strcmp(entry->name, name) == 0))
            return at;
    }
    return NONE;
}

static bool lies_within(const struct model *model, int at, int ancestor)
{
    while (at != ancestor && at != 0)
        at = model->entries[at].parent;
    return at == ancestor;
}

static snode_id inode_of(const struct model *model, int at)
{
    return model->entries[at].inode;
}

static void create(struct model *model)
{
    struct entry fresh = {true, below(model, 3) == 0, pick_parent(model), {0}, 0, ""};
    struct fs_attr attr;
    int at = 1;
    while (at < ENTRIES && model->entries[at].used)
        at++;
    if (at == ENTRIES)
        return;
    pick_name(model, fresh.name);
    struct fs_new what = {.mode = fresh.is_directory ? S_IFDIR | 0755 : S_IFREG | 0644};
    int expected = child_named(model, fresh.parent, fresh.name) == NONE ? 0 : -EEXIST;
    assert_int_equal(
        fs_make(model->tree.fs, &as_root, inode_of(model, fresh.parent), fresh.name, &what, &attr),
        expected);
    if (expected == 0) {
        fresh.inode = attr.inode;
        model->entries[at] = fresh;
    }
}

static void remove_one(struct model *model, int at)
{
    struct entry *entry = &model->entries[at];
    int expected = child_named(model, at, NULL) == NONE ? 0 : -ENOTEMPTY;
    assert_int_equal((entry->is_directory ? fs_rmdir : fs_unlink)(
                         model->tree.fs, inode_of(model, entry->parent), entry->name),
                     expected);
    entry->used = expected != 0;
}

static void rename_one(struct model *model, int at)
{
    struct entry *entry = &model->entries[at];
    struct entry renamed = *entry;
    renamed.parent = pick_parent(model);
    renamed.cookie = 0;
    pick_name(model, renamed.name);
    int target = child_named(model, renamed.parent, renamed.name);
    int expected = lies_within(model, renamed.parent, at) ? -EINVAL : 0;
    if (target != NONE) {
        if (target == at || expected || model->entries[target].is_directory != entry->is_directory)
            return;
        expected = child_named(model, target, NULL) == NONE ? 0 : -ENOTEMPTY;
    }
    assert_int_equal(fs_rename(model->tree.fs, &as_root, inode_of(model, entry->parent),
                               entry->name, inode_of(model, renamed.parent), renamed.name, 0),
                     expected);
    if (expected)
        return;
    if (target != NONE) {
        renamed.cookie = model->entries[target].cookie;
        model->entries[target].used = false;
    }
    *entry = renamed;
}

static void take_name(struct entry *entry, const struct entry *other)
{
    entry->parent = other->parent;
    entry->cookie = other->cookie;
    memcpy(entry->name, other->name, sizeof(entry->name));
}

static void exchange(struct model *model, int first, int second)
{
    struct entry one = model->entries[first];
    struct entry other = model->entries[second];
    if (second == 0 || second == first)
        return;
    bool loops = lies_within(model, first, second) || lies_within(model, second, first);
    assert_int_equal(fs_rename(model->tree.fs, &as_root, inode_of(model, one.parent), one.name,
                               inode_of(model, other.parent), other.name, RENAME_EXCHANGE),
                     loops ? -EINVAL : 0);
    if (loops)
        return;
    take_name(&model->entries[first], &other);
    take_name(&model->entries[second], &one);
}

static size_t path_of(const struct model *model, int at, char *out)
{
    if (at == 0)
        return (size_t)sprintf(out, "/");
    size_t length = path_of(model, model->entries[at].parent, out);
    return length +
           (size_t)sprintf(out + length, "%s%s", length > 1 ? "/" : "", model->entries[at].name);
}

static void verify_entry(struct model *model, int at)
{
    static char path[ENTRIES * (FS_NAME_MAX + 1)];
    const struct entry *entry = &model->entries[at];
    struct fs *fs = model->tree.fs;
    struct fs_attr attr;
    path_of(model, at, path);
    assert_int_equal(tree_find(&model->tree, path).v, entry->inode.v);
    assert_ok(fs_find(fs, inode_of(model, entry->parent), entry->name, &attr));
    assert_int_equal(attr.inode.v, entry->inode.v);
    if (!entry->is_directory)
        return;
    assert_ok(fs_find(fs, entry->inode, "..", &attr));
    assert_int_equal(attr.inode.v, inode_of(model, entry->parent).v);
    assert_ok(TX_READ(fs->store.journal, tx, names_name_of(fs->names, tx, entry->inode, path)));
    assert_string_equal(path, entry->name);
    assert_int_equal(TX_READ(fs->store.journal, tx, names_is_empty(fs->names, tx, entry->inode)),
                     child_named(model, at, NULL) == NONE);
}

static void verify_listing(struct model *model, int directory)
{
    struct fs *fs = model->tree.fs;
    struct names_item items[5];
    uint64_t cookie = 0;
    int missing = 0;
    for (int at = 1; at < ENTRIES; at++)
        missing += model->entries[at].used && model->entries[at].parent == directory;
    for (int count = 1; count > 0; missing -= count) {
        unsigned capacity = 1 + below(model, COUNT_OF(items));
        count =
            TX_READ(fs->store.journal, tx,
                    names_list(fs->names, tx, inode_of(model, directory), cookie, items, capacity));
        assert_ok(count);
        for (int i = 0; i < count; i++) {
            int at = child_named(model, directory, items[i].name);
            assert_true(at != NONE && items[i].cookie > MAX(cookie, 2));
            struct entry *entry = &model->entries[at];
            assert_int_equal(items[i].entry.inode.v, entry->inode.v);
            assert_true(entry->cookie == 0 || entry->cookie == items[i].cookie);
            cookie = entry->cookie = items[i].cookie;
        }
    }
    assert_int_equal(missing, 0);
}

static void step(struct model *model, bool growing)
{
    static const uint32_t modes[] = {0755, 0700, 0711, 0600};
    struct fs *fs = model->tree.fs;
    int at = pick(model, false);
    int directory = pick_parent(model);
    unsigned choice = below(model, 20);
    if (at == 0 || choice < (growing ? 7 : 1))
        create(model);
    else if (choice < 9)
        remove_one(model, at);
    else if (choice < 12)
        rename_one(model, at);
    else if (choice < 13)
        exchange(model, at, pick(model, false));
    else if (choice < 14)
        assert_ok(fs_setattr(fs, &as_root, inode_of(model, directory),
                             &(struct fs_change){FS_SET_MODE, .mode = modes[below(model, 4)]},
                             NULL));
    else if (choice < 17)
        assert_ok(names_move(fs->names, (enum names_move)(1 + below(model, MOVE_KINDS - 1)),
                             inode_of(model, directory)));
    else if (choice < 19)
        verify_entry(model, at);
    else
        verify_listing(model, directory);
}

static void run_seed(struct names_options options, uint64_t seed)
{
    struct model *model = calloc(1, sizeof(*model));
    assert_non_null(model);
    options.sans_off = true;
    tree_open(&model->tree, 64 * MIB, options);
    model->chance = seed;
    model->entries[0] = (struct entry){.used = true, .is_directory = true, .inode = FS_ROOT};
    for (unsigned i = 1; i <= 12000; i++) {
        step(model, i % 5000 < 3500);
        if (i % 500 == 0 && tree_problems(&model->tree, false))
            fail_msg("seed %llu is unsound at step %u", (unsigned long long)seed, i);
    }
    struct names_counters counters = tree_counters(&model->tree);
    assert_true(counters.positive_splits && counters.negative_splits && counters.merges);
    assert_true(counters.inherits && counters.entries_rewritten);
    tree_reopen(&model->tree);
    for (int at = 0; at < ENTRIES; at++) {
        if (at > 0 && model->entries[at].used)
            verify_entry(model, at);
        if (model->entries[at].used && model->entries[at].is_directory)
            verify_listing(model, at);
    }
    tree_finish(&model->tree);
    free(model);
}

static void run(struct names_options options)
{
    for (uint64_t round = 0; round < (test_is_long() ? 30 : 1); round++)
        run_seed(options, 1000 * round + options.area_slots + options.path_max);
}

static void agrees_in_tiny_areas(void **state)
{
    (void)state;
    run((struct names_options){.area_slots = 32});
}

static void agrees_when_paths_are_short(void **state)
{
    (void)state;
    run((struct names_options){.area_slots = 100, .path_max = 24});
}

static void agrees_in_areas_of_full_size(void **state)
{
    (void)state;
    run((struct names_options){0});
}

static void agrees_as_the_multi_level_baseline(void **state)
{
    (void)state;
    run((struct names_options){.area_slots = 40, .multi_level = true});
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(agrees_in_tiny_areas),
        cmocka_unit_test(agrees_when_paths_are_short),
        cmocka_unit_test(agrees_in_areas_of_full_size),
        cmocka_unit_test(agrees_as_the_multi_level_baseline),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}

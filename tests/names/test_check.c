/* The checker finds each kind of fault, also where every checksum is right; salvage gets past it.
 */
#include "names_tree.h"
#include "tree.h"

/* What a fault is given: the homes of "d" (inner) and "flat" (spread), and entries of "d". */
struct scene {
    struct spot home;
    struct spot shard;
    struct spot file;
    struct spot long_file;
    struct spot sub;
};

#define LONG_NAME TEXT("%0200d", 0)

static void build(struct tree *tree)
{
    tree_open(tree, POOL_SIZE_MIN, (struct names_options){.sans_off = true, .area_slots = 64});
    tree_add_files(tree, tree_mkdir(tree, FS_ROOT, "flat"), 0, 100);
    snode_id directory = tree_mkdir(tree, FS_ROOT, "d");
    tree_add_files(tree, directory, 0, 10);
    tree_make(tree, directory, LONG_NAME, S_IFREG | 0644);
    tree_mkdir(tree, directory, "sub");
}

static int find(const struct spot *home, const char *name, struct spot *out)
{
    return entry_find(home, NAME(name), name_hash(home->area.names, NAME(name)), out);
}

static int set_scene(struct names *names, struct tx *tx, struct scene *scene)
{
    struct names_entry entry;
    TRY(names_lookup(names, tx, FS_ROOT, NAME("flat"), &entry));
    TRY(home_open(names, tx, entry.inode, 0, &scene->shard));
    TRY(names_lookup(names, tx, FS_ROOT, NAME("d"), &entry));
    TRY(home_open(names, tx, entry.inode, 0, &scene->home));
    TRY(find(&scene->home, "f1", &scene->file));
    TRY(find(&scene->home, LONG_NAME, &scene->long_file));
    return find(&scene->home, "sub", &scene->sub);
}

static int restore(struct spot *spot)
{
    return slot_store(&spot->area, spot->slot, &spot->record);
}

static int add_to_word(const struct area *area, pool_off at, uint64_t amount)
{
    uint64_t value;
    TRY(tx_load_word(area->tx, at, &value, "word"));
    return tx_store_word(area->tx, at, value + amount);
}

enum fault {
    WRONG_NAME,
    WRONG_COOKIE,
    WRONG_PARENT,
    WRONG_PATH,
    WRONG_GATE,
    CUT_CHAIN,
    NOT_HASHED,
    STRAY_CELL,
    NOT_LISTED,
    WRONG_COUNT,
    MARKED_FREE,
    STRAY_EXTENSION,
    WRONG_USAGE,
    WRONG_INDEX,
    WRONG_PARENT_WORD,
    WRONG_PLACE,
    WRONG_SHARD,
    WRONG_ROOT,
    IDLE_PAGE,
    FAULTS
};

static int break_slot(enum fault fault, struct scene *scene)
{
    switch (fault) {
    case WRONG_NAME:
        scene->file.record.text[0] = 'g';
        return restore(&scene->file);
    case WRONG_COOKIE:
        scene->file.record.cookie ^= COOKIE_END / 2;
        return restore(&scene->file);
    case WRONG_PARENT:
        scene->file.record.parent = scene->sub.slot;
        return restore(&scene->file);
    case WRONG_PATH:
        scene->sub.record.text[3] = 'e';
        return restore(&scene->sub);
    case WRONG_GATE:
        scene->sub.record.gate = 1000;
        return restore(&scene->sub);
    default:
        scene->long_file.record.next = scene->file.slot;
        return restore(&scene->long_file);
    }
}

static int add_stray_extension(const struct area *area)
{
    slot_no slot;
    TRY(area_take_slot(area, &slot));
    return slot_store(area, slot, &(struct slot){.kind = SLOT_EXTENSION, .next = SLOT_NONE});
}

static int inflict(struct names *names, struct tx *tx, enum fault fault)
{
    struct scene scene;
    const struct area *area = &scene.home.area;
    pool_off at;
    TRY(set_scene(names, tx, &scene));
    switch (fault) {
    case NOT_HASHED:
        return hash_remove(area, scene.file.record.key, scene.file.slot);
    case STRAY_CELL:
        return hash_insert(area, 12345, scene.file.slot);
    case NOT_LISTED:
        return order_remove(area, scene.home.slot, scene.file.slot, scene.file.record.cookie);
    case WRONG_COUNT:
        TRY(slot_offset(area, scene.home.slot, &at));
        return add_to_word(area, off_add(at, SLOT_BROOD_AT), 1 << LINK_SLOT_BITS);
    case MARKED_FREE:
        return area_free_slot(area, scene.long_file.record.next);
    case STRAY_EXTENSION:
        return add_stray_extension(area);
    case WRONG_USAGE:
        return add_to_word(area, area_offset(area, AREA_USAGE_AT), 1);
    case WRONG_INDEX:
        return add_to_word(area, area_offset(area, AREA_INDEX_AT), 1);
    case WRONG_PARENT_WORD:
        return directory_store(area, spot_inode(&scene.sub), WORD_PARENT, FS_ROOT.v);
    case WRONG_PLACE:
        return directory_store(area, spot_inode(&scene.sub), WORD_PLACE, spot_place(&scene.home));
    case WRONG_SHARD:
        scene.shard.record.shard_bits++;
        return restore(&scene.shard);
    case WRONG_ROOT:
        return area_set_root(area, spot_inode(&scene.home), scene.home.slot);
    case IDLE_PAGE:
        return area_need_page(area, PAGE_SLOTS + 100, &at);
    default:
        return break_slot(fault, &scene);
    }
}

static uint64_t problems_in_names(struct fs *fs)
{
    struct report report = {0};
    struct audit *audit;
    assert_ok(journal_checkpoint(fs->store.journal));
    assert_ok(audit_begin(fs->store.alloc, &report, &audit));
    assert_ok(names_check(fs->names, audit, &report));
    audit_end(audit);
    return report.problems;
}

static void finds_faults_that_have_good_checksums(void **state)
{
    (void)state;
    for (enum fault fault = 0; fault < FAULTS; fault++) {
        struct tree tree;
        build(&tree);
        assert_int_equal(problems_in_names(tree.fs), 0);
        assert_ok(TX_WRITE(tree.fs->store.journal, tx, inflict(tree.fs->names, tx, fault)));
        if (problems_in_names(tree.fs) == 0)
            fail_msg("fault %d went unnoticed", fault);
        tree_discard(&tree);
    }
}

static int count_salvaged(void *count, snode_id directory, const struct names_item *item)
{
    assert_true(directory.v != 0 && item->length == strlen(item->name));
    ++*(unsigned *)count;
    return 0;
}

static void expect_salvage(struct tree *tree, snode_id directory, unsigned entries, int skipped)
{
    unsigned count = 0;
    assert_int_equal(names_salvage(tree->fs->names, directory, count_salvaged, &count), skipped);
    assert_int_equal(count, entries);
}

static int locate_file(struct names *names, struct tx *tx, pool_off *slot, pool_off *table)
{
    struct scene scene;
    TRY(set_scene(names, tx, &scene));
    TRY(area_page(&scene.home.area, PAGE_HASH, table));
    return slot_offset(&scene.home.area, scene.file.slot, slot);
}

static void damage_gives_eio_and_hides_nothing_else(void **state)
{
    (void)state;
    struct tree tree;
    struct fs_attr attr;
    pool_off slot = {0};
    pool_off table = {0};
    build(&tree);
    struct fs *fs = tree.fs;
    snode_id directory = tree_find(&tree, "d");
    assert_ok(journal_checkpoint(fs->store.journal));
    assert_ok(TX_READ(fs->store.journal, tx, locate_file(fs->names, tx, &slot, &table)));
    expect_salvage(&tree, SNODE(0), 114, 0);

    fs->store.pool->meta[slot.v + offsetof(struct slot, text)] ^= 1;
    assert_int_equal(fs_find(fs, directory, "f1", &attr), -EIO);
    assert_ok(fs_find(fs, directory, "f2", &attr));
    assert_int_equal(tree_area(&tree, directory).damaged_slots, 1);
    expect_salvage(&tree, directory, 11, 1);

    /* A name that cannot be ruled out must not be reported as missing. */
    memset(fs->store.pool->meta + table.v, 0x5a, POOL_PAGE);
    assert_int_equal(fs_find(fs, directory, "f2", &attr), -EIO);
    fs->store.pool->meta[names_anchor(ANCHOR_TABLE).v] ^= 1;
    expect_salvage(&tree, SNODE(0), 113, 2);
    assert_true(problems_in_names(fs) > 0);
    tree_discard(&tree);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(finds_faults_that_have_good_checksums),
        cmocka_unit_test(damage_gives_eio_and_hides_nothing_else),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}

/* One kind of damage at a time: what repair keeps, what it says, and when -p may go ahead. */
#include <string.h>

#include "fs_inode.h"
#include "graph_private.h"
#include "names_format.h"
#include "specimen.h"

static struct specimen specimen;
static struct crash_pool copy;
static struct error said;

static int new_copy(void **state)
{
    (void)state;
    copy = crash_copy(specimen.rig);
    return 0;
}

static void spoil(uint64_t at, uint64_t size)
{
    memset(copy_bytes(&copy) + at, 0x5a, size);
}

static uint64_t word_at(pool_off at)
{
    return *(const uint64_t *)(copy_bytes(&copy) + at.v) & WORD_VALUE_MAX;
}

static snode_id inode_of(const char *path)
{
    return specimen_portrait(&specimen, path)->attr.inode;
}

static uint64_t snode_at(const char *path)
{
    FOR_EACH (const struct part, part, &specimen.vitals)
        if (part->file.v == inode_of(path).v)
            return part->at;
    return 0;
}

/* Spoils the start of each place in this kind of space that has these bytes. */
static void spoil_text(enum space_kind kind, const char *text)
{
    FOR_EACH (const struct part, part, &specimen.parts) {
        uint8_t *page = copy_bytes(&copy) + part->at;
        for (uint8_t *at;
             part->kind == kind && (at = memmem(page, part->size, text, strlen(text)));)
            ++*at;
    }
}

static void expect_clean(void)
{
    struct error found;
    if (copy_check(&copy, &found) != 0)
        fail_msg("repair said:\n%sbut the checker finds:\n%s", said.text, found.text);
}

static void expect_said(const char *text)
{
    if (!strstr(said.text, text))
        fail_msg("no \"%s\" in:\n%s", text, said.text);
}

static void expect_outcome(bool accept_loss, int outcome)
{
    struct error found;
    assert_true(copy_check(&copy, &found) > 0);
    if (copy_repair(&copy, accept_loss, &said) != outcome)
        fail_msg("another outcome than %d:\n%s", outcome, said.text);
}

static void expect_same_tree(void)
{
    struct error why;
    if (compare_tree(&specimen, &copy, &why) < 0)
        fail_msg("%s", why.text);
}

static void expect_repair_without_loss(const char *text)
{
    expect_outcome(false, REPAIR_DONE);
    expect_said(text);
    expect_clean();
    expect_same_tree();
}

static uint64_t hash_of_heap(void)
{
    const struct pool_super *super = (const void *)(copy_bytes(&copy) + POOL_TWIN_DISTANCE);
    return hash_bytes(copy_bytes(&copy) + pool_lanes_end(super), 8 * MIB, 0);
}

static void expect_repair_with_loss(const char *text)
{
    uint64_t before = hash_of_heap();
    expect_outcome(false, REPAIR_WOULD_LOSE);
    expect_said(text);
    assert_int_equal(hash_of_heap(), before);
    expect_outcome(true, REPAIR_DONE);
    expect_said(text);
    expect_clean();
}

static struct fs_attr expect_contents(const char *path, const char *old_path)
{
    struct fs *fs = copy_open(&copy, false);
    struct fs_attr attr;
    snode_id inode;
    uint64_t contents;
    assert_ok(driver_find(fs, path, &inode));
    assert_ok(fs_getattr(fs, inode, &attr));
    assert_ok(hash_contents(fs, &attr, &contents));
    if (old_path)
        assert_int_equal(contents, specimen_portrait(&specimen, old_path)->contents);
    fs_drop(fs);
    return attr;
}

static const char *orphan_path(const char *old_path, const char *rest)
{
    static char path[100];
    snprintf(path, sizeof(path), "lost+found/#%u%s", inode_of(old_path).v, rest);
    return path;
}

/* ---- Without loss ---- */

static void a_superblock_is_restored_from_its_twin(void **state)
{
    for (unsigned twin = 0; twin < 2; twin++) {
        new_copy(state);
        uint64_t before = hash_of_heap();
        spoil(twin * POOL_TWIN_DISTANCE, POOL_PAGE);
        expect_repair_without_loss("superblock is restored");
        assert_int_equal(hash_of_heap(), before);
    }
}

static void the_allocators_map_is_rebuilt(void **state)
{
    (void)state;
    const struct pool_super *super = (const void *)copy_bytes(&copy);
    spoil(super->map_at, pool_map_size(super->size));
    expect_repair_without_loss("allocator's map");
    assert_ok(exercise_mount(&copy));
    expect_clean();
}

static void hash_tables_and_listings_are_rebuilt(void **state)
{
    (void)state;
    unsigned spoilt = 0;
    FOR_EACH (const struct part, part, &specimen.parts) {
        const uint8_t *page = copy_bytes(&copy) + part->at;
        if (*(const uint32_t *)page !=
            unit_seal(specimen.seed, OFF(part->at), page, sizeof(struct area_header)))
            continue;
        for (uint64_t i = PAGE_LINKS; i < AREA_PAGES && part->kind == SPACE_AREA; i++) {
            uint64_t number = word_at(OFF(part->at + AREA_PAGES_AT + 8 * i));
            spoil(number * POOL_PAGE, number ? POOL_PAGE : 0);
            spoilt += number != 0;
        }
    }
    assert_true(spoilt > 4);
    expect_repair_without_loss("directories");
}

static uint64_t count_application_nodes(void)
{
    struct fs *fs = copy_open(&copy, false);
    struct journal *journal = fs->store.journal;
    const struct edge_name *root =
        KEYED_EDGE(snode_node(SNODE_CATALOG), EDGE_ROOT, SPECIMEN_ROOT, strlen(SPECIMEN_ROOT));
    node_id top;
    uint32_t type;
    struct snode snode;
    assert_ok(TX_READ(journal, tx, edge_type_find(fs->graph, tx, "next", 4, &type)));
    assert_ok(TX_READ(journal, tx, edge_follow(fs->graph, tx, root, &top)));
    assert_ok(TX_READ(journal, tx, snode_watch(fs->graph, tx, node_owner(top), &snode)));
    assert_int_equal(snode.head.mode, 0640);
    assert_int_equal(snode.head.edges_out, 2 + SPECIMEN_VALUES);
    fs_drop(fs);
    return snode.head.nodes;
}

static void all_is_found_without_the_anchors_and_the_roots(void **state)
{
    (void)state;
    spoil(word_at(graph_anchor(0, GRAPH_ANCHOR_ROOTS)), GRAPH_ROOTS_SIZE);
    spoil(POOL_ANCHORS_AT, POOL_PAGE);
    expect_repair_without_loss("tables");
    assert_int_equal(count_application_nodes(), SPECIMEN_CHAIN + SPECIMEN_VALUES);
}

static void empty_files_are_found_without_their_word_in_the_table(void **state)
{
    (void)state;
    uint64_t top = word_at(OFF(word_at(graph_anchor(0, GRAPH_ANCHOR_ROOTS))));
    spoil(snode_word_page(top).v + inode_of("flat/55").v / SNODE_GROUP_SIZE * 8, 8);
    expect_repair_without_loss("tables");
}

static void files_are_found_without_the_table_and_the_map(void **state)
{
    static const uint8_t fillers[] = {0x5a, 0}; /* zeros in the map call every page free */
    for (unsigned i = 0; i < COUNT_OF(fillers); i++) {
        new_copy(state);
        const struct pool_super *super = (const void *)copy_bytes(&copy);
        uint64_t top = word_at(OFF(word_at(graph_anchor(0, GRAPH_ANCHOR_ROOTS))));
        spoil(snode_word_page(top).v, POOL_PAGE);
        memset(copy_bytes(&copy) + super->map_at, fillers[i], pool_map_size(super->size));
        expect_repair_without_loss("tables");
    }
}

static int miscount_and_litter(struct fs *fs, struct tx *tx)
{
    struct inode inode;
    struct node node;
    TRY(inode_load(fs, tx, inode_of("a/f"), &inode));
    inode.record.links = 7;
    TRY(inode_store(tx, &inode));
    return node_create(fs->graph, tx, &(struct node_spec){.owner = inode.snode.id, .size = 9000},
                       &node);
}

static void link_counts_are_corrected_and_unattached_nodes_collected(void **state)
{
    (void)state;
    struct fs *fs = copy_open(&copy, true);
    assert_ok(TX_WRITE(fs->store.journal, tx, miscount_and_litter(fs, tx)));
    assert_ok(fs_close(fs));
    expect_repair_without_loss("goes from 7 to 2");
    expect_said("nodes collected: 1");
}

static void a_full_pool_is_repaired(void **state)
{
    (void)state;
    struct specimen roomy = specimen;
    specimen_make(&specimen, POOL_DAX, 1, SPECIMEN_FULL);
    copy = crash_copy(specimen.rig);
    struct fs *fs = copy_open(&copy, true);
    struct extent extent;
    struct extent_wish wish = {.pages = 8, .min_pages = 1};
    /* Leaked space takes the reserve too. */
    while (TX_WRITE(fs->store.journal, tx,
                    (tx_use_reserve(tx), alloc_extent(fs->store.alloc, tx, &wish, SPACE_NODE_BODY,
                                                      SNODE(0), &extent))) == 0)
        continue;
    assert_ok(fs_close(fs));
    expect_repair_without_loss("over the old ones");
    specimen_free(&specimen);
    specimen = roomy;
}

/* ---- With loss ---- */

static void a_file_without_a_name_goes_to_lost_and_found(void **state)
{
    (void)state;
    spoil_text(SPACE_AREA, "islands");
    expect_repair_with_loss(orphan_path("islands", " has no other name"));
    expect_contents(orphan_path("islands", ""), "islands");
    assert_int_equal(expect_contents("lost+found", NULL).mode, S_IFDIR | 0700);
}

static void a_directory_without_a_name_takes_its_tree_along(void **state)
{
    (void)state;
    spoil_text(SPACE_AREA, "deep");
    expect_repair_with_loss(orphan_path("a/sub/deep", " has no other name"));
    expect_contents(orphan_path("a/sub/deep", "/file"), "a/sub/deep/file");
    expect_contents("a/sub/h", "a/f");
}

static void names_outlive_their_areas_first_page(void **state)
{
    (void)state;
    uint64_t place = word_at(OFF(snode_at("") + SNODE_NAMES_AT));
    assert_false(place & PLACE_MAP);
    spoil((place >> SLOT_BITS) * POOL_PAGE, POOL_PAGE);
    expect_repair_with_loss("may be an earlier one");
    expect_contents("islands", "islands");
    expect_contents("flat/01", "flat/01");
}

static void a_lost_directory_inode_keeps_its_entries_and_lets_nobody_in(void **state)
{
    (void)state;
    spoil(snode_at("a/sub"), SNODE_SIZE);
    spoil(snode_at(""), SNODE_SIZE);
    expect_repair_with_loss("/a/sub has lost its owner");
    expect_contents("a/sub/deep/file", "a/sub/deep/file");
    assert_int_equal(expect_contents("a/sub", NULL).mode, S_IFDIR | 0700);
}

static void a_file_keeps_its_bytes_without_its_attributes(void **state)
{
    (void)state;
    spoil(snode_at("big"), SNODE_DATA_AT);
    expect_repair_with_loss("/big has lost its times");
    assert_int_equal(expect_contents("big", "big").mode, S_IFREG | 0600);
}

static void the_pages_of_a_file_without_a_map_are_rescued(void **state)
{
    for (unsigned zeroed = 0; zeroed < 2; zeroed++) {
        new_copy(state);
        memset(copy_bytes(&copy) + snode_at("b/g") + SNODE_DATA_AT, zeroed ? 0 : 0x5a, POOL_LINE);
        expect_repair_with_loss(orphan_path("b/g", ".pages holds the pages"));
        expect_contents(orphan_path("b/g", ".pages"), "b/g");
    }
}

static void a_lost_acl_gives_nobody_more_rights(void **state)
{
    (void)state;
    assert_int_equal(specimen_portrait(&specimen, "acl")->attr.mode, S_IFREG | 0770);
    spoil_text(SPACE_EDGES, "system.posix_acl_access");
    expect_repair_with_loss("/acl has lost its ACL");
    assert_int_equal(expect_contents("acl", "acl").mode, S_IFREG | 0700);
}

static void edges_outlive_their_buckets_heads(void **state)
{
    (void)state;
    FOR_EACH (const struct part, part, &specimen.parts)
        if (part->kind == SPACE_EDGES &&
            *(const uint32_t *)(copy_bytes(&copy) + part->at) ==
                unit_seal(specimen.seed, OFF(part->at), copy_bytes(&copy) + part->at, POOL_LINE))
            spoil(part->at, 4);
    expect_repair_without_loss("tables");
    assert_int_equal(count_application_nodes(), SPECIMEN_CHAIN + SPECIMEN_VALUES);
}

static void the_old_structures_keep_no_copy_of_a_secret_name(void **state)
{
    (void)state;
    spoil(POOL_ANCHORS_AT, POOL_PAGE);
    expect_repair_without_loss("tables");
    struct fs *fs = copy_open(&copy, true);
    assert_ok(fs_unlink(fs, FS_ROOT, SPECIMEN_SECRET));
    assert_ok(fs_close(fs));
    assert_null(memmem(copy_bytes(&copy), POOL_SIZE_MIN, SPECIMEN_SECRET, strlen(SPECIMEN_SECRET)));
}

static void a_marked_file_that_was_being_deleted_is_wiped(void **state)
{
    (void)state;
    char bytes[64];
    struct fs *fs = copy_open(&copy, true);
    struct fs_attr attr;
    assert_ok(fs_read(fs, inode_of(SPECIMEN_SECRET), 0, bytes, sizeof(bytes)));
    fs->options.count_holds = true;
    assert_ok(fs_lookup(fs, FS_ROOT, SPECIMEN_SECRET, &attr));
    assert_ok(fs_unlink(fs, FS_ROOT, SPECIMEN_SECRET));
    assert_ok(journal_checkpoint(fs->store.journal));
    fs_drop(fs);
    spoil(POOL_ANCHORS_AT, POOL_PAGE);
    expect_outcome(false, REPAIR_DONE);
    assert_non_null(memmem(copy_bytes(&copy), POOL_SIZE_MIN, bytes, sizeof(bytes)));
    assert_ok(fs_close(copy_open(&copy, true)));
    assert_null(memmem(copy_bytes(&copy), POOL_SIZE_MIN, bytes, sizeof(bytes)));
    expect_clean();
}

static void a_damaged_journal_needs_consent(void **state)
{
    (void)state;
    spoil(POOL_MARK_AT, 8);
    spoil(POOL_MARK_AT + POOL_TWIN_DISTANCE, 8);
    assert_null(copy_open(&copy, true));
    expect_repair_with_loss("latest changes may be lost");
    expect_same_tree();
}

static void without_both_superblocks_it_is_beyond_repair(void **state)
{
    (void)state;
    spoil(100, 8);
    spoil(POOL_TWIN_DISTANCE + 100, 8);
    expect_outcome(true, REPAIR_IMPOSSIBLE);
    expect_said("both superblocks");
}

#define CASE(test) cmocka_unit_test_setup(test, new_copy)

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        CASE(a_superblock_is_restored_from_its_twin),
        CASE(the_allocators_map_is_rebuilt),
        CASE(hash_tables_and_listings_are_rebuilt),
        CASE(all_is_found_without_the_anchors_and_the_roots),
        CASE(empty_files_are_found_without_their_word_in_the_table),
        CASE(files_are_found_without_the_table_and_the_map),
        CASE(link_counts_are_corrected_and_unattached_nodes_collected),
        CASE(a_file_without_a_name_goes_to_lost_and_found),
        CASE(a_directory_without_a_name_takes_its_tree_along),
        CASE(names_outlive_their_areas_first_page),
        CASE(a_lost_directory_inode_keeps_its_entries_and_lets_nobody_in),
        CASE(a_file_keeps_its_bytes_without_its_attributes),
        CASE(the_pages_of_a_file_without_a_map_are_rescued),
        CASE(a_lost_acl_gives_nobody_more_rights),
        CASE(edges_outlive_their_buckets_heads),
        CASE(the_old_structures_keep_no_copy_of_a_secret_name),
        CASE(a_marked_file_that_was_being_deleted_is_wiped),
        CASE(a_damaged_journal_needs_consent),
        CASE(without_both_superblocks_it_is_beyond_repair),
        CASE(a_full_pool_is_repaired),
    };
    if (argc > 1)
        cmocka_set_test_filter(argv[1]);
    specimen_make(&specimen, POOL_DAX, 1, 0);
    int failures = cmocka_run_group_tests(tests, NULL, NULL);
    specimen_free(&specimen);
    return failures;
}

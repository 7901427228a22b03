/*
 * What no checksum shows: each case commits a change that breaks one rule, as a bug in the engine
 * would, and the checker must name it.
 */
#include <string.h>

#include "check.h"
#include "fs_format.h"
#include "generator.h"
#include "support.h"

/* Parts of the small tree. */
struct victims {
    struct fs *fs;
    struct snode directory; /* "b" */
    struct snode file;      /* "b/g" */
    struct snode other;     /* "a/f" */
};

struct breach {
    int (*commit)(struct victims *v, struct tx *tx);
    const char *finding;
};

static int leak_a_page(struct victims *v, struct tx *tx)
{
    struct extent extent;
    return alloc_extent(v->fs->store.alloc, tx, &(struct extent_wish){.pages = 1, .min_pages = 1},
                        SPACE_DATA, v->file.id, &extent);
}

static int leak_an_object(struct victims *v, struct tx *tx)
{
    pool_off at;
    return alloc_object(v->fs->store.alloc, tx, 64, SPACE_EDGES, SNODE(0), &at);
}

static int first_page(struct victims *v, struct tx *tx, struct extent *extent)
{
    struct data_run run;
    TRY(data_run_at(v->fs->data, tx, v->file.id, 0, 1, &run));
    *extent = (struct extent){run.at, 1};
    return 0;
}

static int free_a_page_in_use(struct victims *v, struct tx *tx)
{
    struct extent extent;
    TRY(first_page(v, tx, &extent));
    return alloc_free_extent(v->fs->store.alloc, tx, extent);
}

static int give_a_page_the_wrong_owner(struct victims *v, struct tx *tx)
{
    struct extent extent;
    TRY(first_page(v, tx, &extent));
    return alloc_retag(v->fs->store.alloc, tx, extent, SPACE_DATA, v->other.id);
}

static int share_pages_between_files(struct victims *v, struct tx *tx)
{
    uint8_t map[SNODE_DATA_SIZE];
    TRY(tx_load(tx, off_add(v->file.at, SNODE_DATA_AT), map, sizeof(map), "map"));
    return tx_store(tx, off_add(v->other.at, SNODE_DATA_AT), map, sizeof(map));
}

static int lose_a_name(struct victims *v, struct tx *tx)
{
    return names_remove(v->fs->names, tx, v->directory.id, NAME("g"), NULL);
}

static int add_name(struct victims *v, struct tx *tx, snode_id inode, uint8_t type)
{
    return names_insert(v->fs->names, tx, v->directory.id, NAME("extra"),
                        (struct names_entry){inode, type}, GATE_OPEN);
}

static int add_an_uncounted_name(struct victims *v, struct tx *tx)
{
    return add_name(v, tx, v->file.id, DT_REG);
}

static int name_a_missing_inode(struct victims *v, struct tx *tx)
{
    return add_name(v, tx, SNODE(5000), DT_REG);
}

static int name_what_is_no_inode(struct victims *v, struct tx *tx)
{
    return add_name(v, tx, SNODE_CATALOG, DT_REG);
}

static int name_the_wrong_type(struct victims *v, struct tx *tx)
{
    TRY(lose_a_name(v, tx));
    return add_name(v, tx, v->file.id, DT_LNK);
}

static int miscount_subdirectories(struct victims *v, struct tx *tx)
{
    struct inode_record record;
    pool_off at = off_add(v->directory.at, SNODE_FS_AT);
    TRY(tx_load(tx, at, &record, sizeof(record), "inode"));
    record.links++;
    return tx_store(tx, at, &record, sizeof(record));
}

static int doom_a_named_file(struct victims *v, struct tx *tx)
{
    return todo_add(v->fs->graph, tx, v->file.id, TODO_ORPHAN);
}

static int forget_the_to_do_list(struct victims *v, struct tx *tx)
{
    v->file.head.todo = TODO_TRUNCATE;
    return tx_store(tx, v->file.at, &v->file.head, sizeof(v->file.head));
}

static int miscount_edges(struct victims *v, struct tx *tx)
{
    v->other.head.edges_out++;
    return tx_store(tx, v->other.at, &v->other.head, sizeof(v->other.head));
}

static int leave_a_node_unattached(struct victims *v, struct tx *tx)
{
    struct node node;
    return node_create(v->fs->graph, tx, &(struct node_spec){.owner = v->file.id, .size = 9},
                       &node);
}

static int close_a_directory_behind_its_summary(struct victims *v, struct tx *tx)
{
    v->directory.head.mode &= ~(uint32_t)S_IRWXO;
    return snode_update(v->fs->graph, tx, &v->directory);
}

static int give_a_directory_contents(struct victims *v, struct tx *tx)
{
    return data_truncate(v->fs->data, tx, v->directory.id, 100);
}

static int breach_in(struct fs *fs, struct tx *tx, const snode_id ids[static 3],
                     const struct breach *breach)
{
    struct victims v = {.fs = fs};
    TRY(snode_load(fs->graph, tx, ids[0], &v.directory));
    TRY(snode_load(fs->graph, tx, ids[1], &v.file));
    TRY(snode_load(fs->graph, tx, ids[2], &v.other));
    return breach->commit(&v, tx);
}

static void add_line(void *context, const char *line)
{
    struct error *all = context;
    size_t used = strlen(all->text);
    snprintf(all->text + used, sizeof(all->text) - used, "%s\n", line);
}

static void is_found(void **state)
{
    const struct breach *breach = *state;
    struct stage *stage = stage_new(POOL_DAX, 1, NULL, small_tree);
    struct driver driver = stage_copy(stage);
    assert_int_equal(driver_open(&driver, NULL), 0);
    assert_int_equal(driver_check(driver.fs, NULL), 0);
    const char *paths[] = {"b", "b/g", "a/f"};
    snode_id ids[COUNT_OF(paths)];
    for (size_t i = 0; i < COUNT_OF(paths); i++)
        assert_int_equal(driver_find(driver.fs, paths[i], &ids[i]), 0);
    assert_int_equal(TX_WRITE(driver.fs->store.journal, tx, breach_in(driver.fs, tx, ids, breach)),
                     0);
    fs_drop(driver.fs);

    struct error findings = {""};
    struct report report = {.emit = add_line, .context = &findings};
    assert_int_equal(check_pool(driver.path, &report, NULL, NULL), 0);
    if (!strstr(findings.text, breach->finding))
        fail_msg("no '%s' among the findings:\n%s", breach->finding, findings.text);
    stage_free(stage);
}

/* clang-format off */
#define BREACH(commit, finding) {#commit, is_found, NULL, NULL, &(struct breach){commit, finding}}
/* clang-format on */

int main(void)
{
    const struct CMUnitTest tests[] = {
        BREACH(leak_a_page, "leak"),
        BREACH(leak_an_object, "leak"),
        BREACH(free_a_page_in_use, "free"),
        BREACH(give_a_page_the_wrong_owner, "in place of"),
        BREACH(share_pages_between_files, "overlaps"),
        BREACH(lose_a_name, "no path leads to it"),
        BREACH(add_an_uncounted_name, "counts 1 links but has 2"),
        BREACH(name_a_missing_inode, "does not exist"),
        BREACH(name_what_is_no_inode, "does not exist"),
        BREACH(name_the_wrong_type, "another type"),
        BREACH(miscount_subdirectories, "counts 3 links but has 2"),
        BREACH(doom_a_named_file, "awaiting deletion"),
        BREACH(forget_the_to_do_list, "to-do"),
        BREACH(miscount_edges, "edges"),
        BREACH(leave_a_node_unattached, "no edge leads to"),
        BREACH(close_a_directory_behind_its_summary, "search permission"),
        BREACH(give_a_directory_contents, "not a regular file"),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}

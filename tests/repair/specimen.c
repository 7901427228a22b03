#include "specimen.h"

#include <string.h>
#include <unistd.h>

#include "check.h"
#include "fs_acl.h"

static const struct fs_options knobs = {
    .graph = {.bucket_limit = 6}, .names = {.area_slots = 32}, .data = {.step_runs = 2}};

/* User 4242 may read, the owning group may not, and the mask allows everything. */
static const uint32_t acl[] = {2,          0x00070001, UINT32_MAX, 0x00040002,
                               4242,       0x00000004, UINT32_MAX, 0x00070010,
                               UINT32_MAX, 0x00000020, UINT32_MAX};

static void apply(struct driver *driver, const struct op *ops)
{
    for (const struct op *op = ops; op->kind != OP_END; op++)
        assert_ok(driver_apply(driver, op,
                               op->offset + op->size +
                                   hash_bytes(op->path, strlen(op->path), 0) % 100000));
}

static void make_tree(struct driver *driver)
{
    struct generator g = {0};
    apply(driver, small_tree);
    apply(driver,
          OPS(MKDIR("flat"), MKDIR("a/sub/deep"), CREATE("a/sub/deep/file"),
              APPEND("a/sub/deep/file", 9000), CREATE("acl"), APPEND("acl", 10),
              OP(MAKE, .path = "fifo", .flags = S_IFIFO | 0640), SYMLINK("b/long", 3000),
              SET_XATTR("b", "user.a-name-too-long-to-fit-in-its-edge", 6000), CREATE("reserved"),
              FALLOCATE("reserved", 0, 0, 20000), CREATE("far"), WRITE("far", TIB, 100),
              CREATE(SPECIMEN_SECRET), OP(CHATTR, .path = SPECIMEN_SECRET, .flags = FS_FLAG_SECURE),
              APPEND(SPECIMEN_SECRET, 5000), CREATE("islands")));
    for (unsigned i = 0; i < 12; i++)
        apply(driver, OPS(WRITE("islands", i * 100 * KIB, 50 + i)));
    for (unsigned i = 0; i < 70; i++) {
        const char *path = generate_path(&g, "flat/%0*u", i % 9 ? 2 : 100 + 2 * (int)i, i);
        apply(driver, OPS(CREATE(path), APPEND(path, i < 36 ? 1 + 97 * i : 0)));
        if (i % 10 == 1)
            apply(driver, OPS(SET_XATTR(path, "user.one", i), SET_XATTR(path, "user.two", 1)));
    }
    /* What has gone leaves sealed slots, edges and s-nodes behind. */
    apply(driver, OPS(CREATE("b/gone"), APPEND("b/gone", 100), SET_XATTR("b/gone", "user.x", 9),
                      RENAME("flat/05", "b/moved", 0), REMOVE("flat/11"), REMOVE("b/gone")));
    snode_id inode;
    assert_ok(driver_find(driver->fs, "acl", &inode));
    assert_ok(fs_setxattr(driver->fs, &(struct fs_caller){0}, inode, ACL_ACCESS_NAME, acl,
                          sizeof(acl), 0));
    assert_ok(
        fs_setxattr(driver->fs, &(struct fs_caller){0}, inode, FS_CLASS_XATTR, "large", 5, 0));
    generator_free(&g);
}

static int make_application(struct fs *fs, struct tx *tx, snode_id tagged)
{
    struct graph *graph = fs->graph;
    struct snode snode;
    struct node node;
    uint32_t next, value;
    TRY(snode_create(graph, tx, &(struct snode_spec){.kind = SNODE_APPLICATION, .mode = 0640},
                     &snode));
    node_id top = snode_node(snode.id), last = top;
    TRY(edge_create(
        graph, tx,
        KEYED_EDGE(snode_node(SNODE_CATALOG), EDGE_ROOT, SPECIMEN_ROOT, strlen(SPECIMEN_ROOT)),
        top));
    TRY(edge_type_define(graph, tx, "next", 4, &next));
    TRY(edge_type_define(graph, tx, "value", 5, &value));
    struct node_spec spec = {.owner = snode.id, .application = true};
    for (unsigned i = 0; i < SPECIMEN_CHAIN; i++, last = node.id) {
        spec.size = 10 + 2500 * i;
        TRY(node_create(graph, tx, &spec, &node));
        TRY(edge_create(graph, tx, PLAIN_EDGE(last, next), node.id));
    }
    for (unsigned i = 0; i < SPECIMEN_VALUES; i++) {
        static const char key[] = "0123456789012345678901234567890123456789";
        spec.size = i;
        TRY(node_create(graph, tx, &spec, &node));
        TRY(edge_create(graph, tx, KEYED_EDGE(top, value, key, 8 * i), node.id));
    }
    return link_create(graph, tx, top, value, snode_node(tagged));
}

static int add_table(void *context, pool_off at, uint64_t size, unsigned level, bool root)
{
    (void)level, (void)root;
    struct vec *vitals = context;
    struct part *last = (struct part *)vitals->items + vitals->count - 1;
    PUSH(struct part, vitals, at.v, size, SPACE_PAGE_TABLE, last->file);
    return 0;
}

static void list_parts(struct specimen *specimen, struct fs *fs)
{
    const struct pool *pool = fs->store.pool;
    for (uint64_t at = 0; at < pool_size(pool); at += POOL_PAGE) {
        static const uint8_t zeros[POOL_PAGE];
        struct page_info info;
        assert_ok(alloc_page_info(fs->store.alloc, OFF(at), &info));
        enum space_kind kind = info.kind == SPACE_SLAB ? info.object_kind : info.kind;
        bool retired = at >= POOL_LANES_AT && at < pool_lanes_end(&pool->super);
        if (kind != SPACE_FREE && kind < SPACE_DATA && !retired &&
            memcmp(pool->meta + at, zeros, POOL_PAGE) != 0)
            PUSH(struct part, &specimen->parts, at, POOL_PAGE, kind, SNODE(0));
    }
    FOR_EACH (struct portrait, file, &specimen->portraits) {
        pool_off at;
        assert_ok(
            TX_READ(fs->store.journal, tx, snode_place(fs->graph, tx, file->attr.inode, &at)));
        PUSH(struct part, &specimen->vitals, at.v, SNODE_SIZE, SPACE_SNODES, file->attr.inode);
        struct data_visitor visitor = {.context = &specimen->vitals, .table = add_table};
        assert_ok(data_walk(fs->data, file->attr.inode, &visitor, &(struct report){0}));
    }
}

static void leave_work_in_the_journal(struct specimen *specimen, struct driver *driver)
{
    struct journal *journal = driver->fs->store.journal;
    assert_ok(journal_checkpoint(journal));
    apply(driver, OPS(MKDIR("late"), CREATE("late/file"), APPEND("late/file", 7000),
                      CREATE("late/open"), APPEND("late/open", 100),
                      OP(OPEN, .path = "late/open", .to = "#0"), REMOVE("late/open")));
    assert_ok(journal_sync(journal));
    /* Where the lane's live records start is for the mark to know, so all that it has used. */
    struct journal_stats stats;
    struct journal_lane_info lane;
    journal_stats(journal, &stats);
    journal_lane_info(journal, 0, &lane);
    assert_true(lane.live_bytes > 0 && stats.record_bytes < lane.size);
    PUSH(struct part, &specimen->parts, lane.at.v + stats.record_bytes - lane.live_bytes,
         lane.live_bytes, SPACE_SYSTEM, SNODE(0));
}

void specimen_make(struct specimen *specimen, enum pool_medium medium, uint64_t seed,
                   unsigned flags)
{
    *specimen = (struct specimen){.rig = crash_rig_new(medium, seed)};
    struct crash_pool base = crash_base(specimen->rig);
    struct fs_options options = knobs;
    struct error error;
    options.store = base.options;
    struct driver driver = driver_for(base.path, &options);
    base.recipe.force = true;
    specimen->seed = base.recipe.seed;
    if (fs_create_pool(base.path, &base.recipe, &driver.options, &error) < 0 ||
        driver_open(&driver, &error) < 0)
        fail_msg("%s", error.text);

    snode_id tagged;
    make_tree(&driver);
    assert_ok(driver_find(driver.fs, "b/g", &tagged));
    assert_ok(TX_WRITE(driver.fs->store.journal, tx, make_application(driver.fs, tx, tagged)));
    if (flags & SPECIMEN_FULL)
        apply(&driver, OPS(FILL_POOL(0)));
    assert_ok(fs_settle(driver.fs));
    if (flags & SPECIMEN_KILLED) {
        leave_work_in_the_journal(specimen, &driver);
        fs_drop(driver.fs);
    } else {
        assert_ok(fs_close(driver.fs));
    }

    struct crash_pool copy = crash_copy(specimen->rig);
    struct fs *fs = copy_open(&copy, false);
    assert_non_null(fs);
    assert_ok(portray_tree(fs, &specimen->portraits));
    list_parts(specimen, fs);
    fs_drop(fs);
}

void specimen_free(struct specimen *specimen)
{
    crash_rig_free(specimen->rig);
    vec_free(&specimen->portraits);
    vec_free(&specimen->parts);
    vec_free(&specimen->vitals);
}

const struct portrait *specimen_portrait(const struct specimen *specimen, const char *path)
{
    FOR_EACH (const struct portrait, portrait, &specimen->portraits)
        if (strcmp(portrait->path, path) == 0)
            return portrait;
    fail_msg("the specimen has no %s", path);
    return NULL;
}

/* ---- Copies ---- */

struct fs *copy_open(const struct crash_pool *copy, bool writable)
{
    struct fs_options options = knobs;
    struct fs *fs;
    options.store = copy->options;
    options.store.pool.inspect = options.store.journal.salvage = !writable;
    options.atime = FS_NOATIME;
    return fs_open(copy->path, &options, &fs, NULL) == 0 ? fs : NULL;
}

static void keep_lines(void *context, const char *line)
{
    struct error *lines = context;
    size_t used = strlen(lines->text);
    snprintf(lines->text + used, sizeof(lines->text) - used, "%s\n", line);
}

uint64_t copy_check(const struct crash_pool *copy, struct error *first)
{
    struct report report = {.emit = keep_lines, .context = first};
    first->text[0] = '\0';
    int result = check_pool(copy->path, &report, NULL, first);
    return report.problems + (result < 0);
}

int copy_repair(const struct crash_pool *copy, bool accept_loss, struct error *said)
{
    struct repair_options options = {accept_loss, copy->options.pool.simulator};
    struct error why;
    said->text[0] = '\0';
    int result = repair_pool(copy->path, &options,
                             &(struct report){.emit = keep_lines, .context = said}, &why);
    if (result < 0 || result == REPAIR_IMPOSSIBLE)
        *said = why;
    return result;
}

/* Damage and a failing medium, met by a file system that is running. */
#include <string.h>
#include <unistd.h>

#include "generator.h"
#include "support.h"

static void keep_line(void *context, int priority, const char *line)
{
    if (priority <= LOG_ERR)
        error_set(context, 0, "%s", line);
}

static struct driver logging_copy(struct stage *stage, struct error *log)
{
    struct driver driver = stage_copy(stage);
    log->text[0] = '\0';
    driver.options.store.pool.log = keep_line;
    driver.options.store.pool.log_context = log;
    return driver;
}

/* ---- Damage ---- */

static void flip_bit(const char *path, uint64_t at, unsigned bit)
{
    uint8_t byte;
    int fd = open(path, O_RDWR | O_CLOEXEC);
    assert_int_equal(pread(fd, &byte, 1, (off_t)at), 1);
    byte ^= (uint8_t)(1U << bit);
    assert_int_equal(pwrite(fd, &byte, 1, (off_t)at), 1);
    close(fd);
}

struct place {
    uint64_t at;
    enum space_kind kind;
};

/* Every word of metadata in the heap that is not zero. */
static void find_metadata(struct stage *stage, struct vec *places)
{
    struct driver driver = stage_copy(stage);
    assert_int_equal(driver_open(&driver, NULL), 0);
    const struct store *store = &driver.fs->store;
    for (uint64_t page = 0; page < pool_size(store->pool); page += POOL_PAGE) {
        struct page_info info;
        assert_int_equal(alloc_page_info(store->alloc, OFF(page), &info), 0);
        if (info.kind == SPACE_FREE || info.kind == SPACE_SYSTEM || info.kind == SPACE_DATA)
            continue;
        for (uint64_t at = page; at < page + POOL_PAGE; at += 8) {
            if (*(const uint64_t *)(store->pool->data + at) == 0)
                continue;
            struct place *place = vec_append(places, sizeof(*place), 1);
            assert_non_null(place);
            *place = (struct place){at, info.kind == SPACE_SLAB ? info.object_kind : info.kind};
        }
    }
    fs_drop(driver.fs);
}

/* True if the damage was met by reading the tree. It must then be an error, never a wrong answer.
 */
static bool read_with_damage(struct stage *stage, const struct place *place)
{
    struct error log;
    struct error why;
    struct driver driver = logging_copy(stage, &log);
    uint64_t dice = hash_mix(place->at + crash_seed());
    unsigned long long at = place->at + dice % 8;
    flip_bit(driver.path, at, (dice >> 8) % 8);
    if (driver_open(&driver, &why) < 0) {
        assert_non_null(strstr(why.text, "fsck.adaptfs"));
        return true;
    }
    bool met = driver_compare(driver.fs, stage_model(stage), &(struct leeway){0}, &why) < 0;
    if (met && !strstr(why.text, " -5, not "))
        fail_msg("damage to %s at %llu gives no EIO: %s", space_kind_name(place->kind), at,
                 why.text);
    if (met && !(strstr(log.text, "damaged") && strstr(log.text, "offset")))
        fail_msg("damage to %s at %llu is logged as '%s'", space_kind_name(place->kind), at,
                 log.text);
    if (met && driver_check(driver.fs, NULL) != -EIO)
        fail_msg("the checker misses damage to %s at %llu", space_kind_name(place->kind), at);
    fs_drop(driver.fs);
    return met;
}

static void a_flipped_bit_gives_eio_and_a_log_line_and_never_a_wrong_answer(void **state)
{
    (void)state;
    struct stage *stage = stage_new(POOL_DAX, crash_seed(), &eager_options, small_tree);
    struct vec places = {0};
    find_metadata(stage, &places);
    unsigned met[SPACE_KINDS] = {0};
    FOR_EACH (struct place, place, &places)
        if (met[place->kind] == 0 || hash_mix(place->at) % crash_effort(4, 1, 1) == 0)
            met[place->kind] += read_with_damage(stage, place);
    assert_true(met[SPACE_SNODES] && met[SPACE_EDGES] && met[SPACE_NODE] && met[SPACE_AREA]);
    vec_free(&places);
    stage_free(stage);
}

static void damage_to_one_inode_leaves_the_others_working(void **state)
{
    struct stage *stage = stage_new(crash_medium(state), crash_seed(), NULL, small_tree);
    struct error log;
    struct driver driver = logging_copy(stage, &log);
    assert_int_equal(driver_open(&driver, NULL), 0);
    snode_id inode;
    pool_off at;
    assert_int_equal(driver_find(driver.fs, "b/g", &inode), 0);
    assert_int_equal(
        TX_READ(driver.fs->store.journal, tx, snode_locate(driver.fs->graph, tx, inode, &at)), 0);
    flip_bit(driver.path, at.v + SNODE_FS_AT + 20, 3);

    char place[32];
    snprintf(place, sizeof(place), "%llu", (unsigned long long)at.v + SNODE_FS_AT);
    assert_int_equal(driver_apply(&driver, &(struct op)APPEND("b/g", 10), 100), -EIO);
    assert_non_null(strstr(log.text, "inode"));
    assert_non_null(strstr(log.text, place));
    assert_int_equal(driver_apply(&driver, &(struct op)APPEND("a/f", 10), 101), 0);
    assert_int_equal(driver_apply(&driver, &(struct op)CREATE("b/new"), 102), 0);

    flip_bit(driver.path, at.v + SNODE_FS_AT + 20, 3);
    assert_int_equal(driver_apply(&driver, &(struct op)OP(REMOUNT), 103), 0);
    fs_drop(driver.fs);
    stage_free(stage);
}

static void a_damaged_journal_turns_the_pool_read_only(void **state)
{
    struct stage *stage = stage_new(crash_medium(state), crash_seed(), NULL, small_tree);
    struct error log;
    struct driver driver = logging_copy(stage, &log);
    assert_int_equal(driver_open(&driver, NULL), 0);
    assert_int_equal(driver_apply(&driver, &(struct op)CREATE("new"), 100), 0);
    const struct pool_super *super = &driver.fs->store.pool->super;
    memset(driver.fs->store.pool->data + POOL_LANES_AT, 0, super->lane_count * super->lane_size);

    assert_int_equal(driver_apply(&driver, &(struct op)OP(CHECKPOINT), 101), -EIO);
    assert_non_null(strstr(log.text, "read-only"));
    assert_int_equal(driver_apply(&driver, &(struct op)CREATE("newer"), 102), -EROFS);
    snode_id inode;
    assert_int_equal(driver_find(driver.fs, "a/sub/h", &inode), 0);
    assert_int_equal(fs_close(driver.fs), -EIO);
    stage_free(stage);
}

/* ---- A sync that fails ---- */

static int fail_nth_sync(void *context, enum pool_point point)
{
    int *countdown = context;
    (void)point;
    return *countdown >= 0 && (*countdown)-- == 0 ? -EIO : 0;
}

/* False once `nth` is past the operation's last sync. */
static bool fail_sync_in(struct stage *stage, const struct op *op, int nth)
{
    struct error log;
    struct error why;
    struct driver driver = logging_copy(stage, &log);
    struct pool_simulator disk = *driver.options.store.pool.simulator;
    int countdown = -1;
    disk.context = &countdown;
    disk.barrier = fail_nth_sync;
    driver.options.store.pool.simulator = &disk;
    struct model model;
    model_copy(&model, stage_model(stage));
    const struct op append = APPEND("b/g", 5000);
    model_apply(&model, &append, 100);
    assert_int_equal(driver_open(&driver, NULL), 0);
    assert_int_equal(driver_apply(&driver, &append, 100), 0);

    countdown = nth;
    int result = driver_apply(&driver, op, 101);
    bool struck = countdown < 0;
    countdown = -1;
    assert_int_equal(result, struck ? -EIO : 0);
    if (struck) {
        /* The kernel would call the lost pages clean, so a second fsync must not succeed. */
        assert_int_equal(fs_sync(driver.fs), -EIO);
        assert_non_null(strstr(log.text, "read-only"));
        assert_int_equal(driver_apply(&driver, &(struct op)CREATE("new"), 102), -EROFS);
        assert_int_equal(driver_apply(&driver, &(struct op)WRITE("b/g", 0, 10), 103), -EROFS);
        assert_int_equal(driver_compare(driver.fs, &model, &(struct leeway){0}, &why), 0);
    }
    assert_int_equal(fs_close(driver.fs), result);

    assert_int_equal(driver_open(&driver, NULL), 0);
    if (driver_compare(driver.fs, &model, &(struct leeway){0}, &why) < 0 ||
        driver_check(driver.fs, &why) < 0)
        fail_msg("%s", why.text);
    fs_drop(driver.fs);
    model_free(&model);
    return struck;
}

static void a_failed_sync_fails_every_fsync_and_turns_the_pool_read_only(void **state)
{
    (void)state;
    struct stage *stage = stage_new(POOL_FILE, crash_seed(), NULL, small_tree);
    const struct op *ops = OPS(OP(SYNC), OP(CHECKPOINT), OP(GROW, .size = 40 * MIB));
    for (const struct op *op = ops; op->kind != OP_END; op++) {
        int nth = 0;
        while (fail_sync_in(stage, op, nth))
            nth++;
        assert_true(nth > 0);
    }
    stage_free(stage);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_flipped_bit_gives_eio_and_a_log_line_and_never_a_wrong_answer),
        ON_BOTH_MEDIA(damage_to_one_inode_leaves_the_others_working),
        ON_BOTH_MEDIA(a_damaged_journal_turns_the_pool_read_only),
        cmocka_unit_test(a_failed_sync_fails_every_fsync_and_turns_the_pool_read_only),
    };
    if (argc > 1)
        cmocka_set_test_filter(argv[1]);
    return cmocka_run_group_tests(tests, NULL, NULL);
}

/* Secure deletion below the mount: its passes, the copies that others make, and what it costs. */
#include <stdio.h>
#include <string.h>

#include "check.h"
#include "fixture.h"

static const char marker[] = "user.8d1c-the-marker";
#define MARKER_SIZE (sizeof(marker) - 1)

static const struct fs_options manual = {.store.journal.manual = true};

static const uint8_t *find(struct fs *fs, uint64_t from)
{
    const struct pool *pool = fs->store.pool;
    return memmem(pool->data + from, pool_size(pool) - from, marker, MARKER_SIZE);
}

static snode_id make_marked(struct fs *fs, snode_id directory, const char *name, uint32_t mode)
{
    snode_id inode = make(fs, directory, name, mode);
    assert_ok(fs_set_flags(fs, inode, FS_FLAG_SECURE));
    return inode;
}

static ssize_t write_markers(struct fs *fs, snode_id file, uint64_t offset, size_t size)
{
    static char bytes[8 * MIB];
    for (size_t i = 0; i < size; i++)
        bytes[i] = marker[i % MARKER_SIZE];
    return fs_write(fs, &superuser, file, offset, bytes, size, 0);
}

static void expect_gone(struct fs *fs)
{
    assert_ok(fs_settle(fs));
    assert_null(find(fs, 0));
}

/* ---- Three passes, each durable ---- */

/* Stands in for the medium, and notes each value that one place has held durably. */
struct witness {
    const uint8_t *bytes;
    uint64_t at;
    bool flushed;
    unsigned count;
    uint8_t values[16][MARKER_SIZE];
};

static void see_flush(void *context, pool_off at, uint64_t length)
{
    struct witness *witness = context;
    witness->flushed |= witness->at - at.v < length;
}

static int see_barrier(void *context, enum pool_point point)
{
    struct witness *witness = context;
    (void)point;
    if (witness->bytes && witness->flushed && witness->count < COUNT_OF(witness->values))
        memcpy(witness->values[witness->count++], witness->bytes, MARKER_SIZE);
    witness->flushed = false;
    return 0;
}

static unsigned count_passes(const struct witness *witness)
{
    unsigned passes = 0;
    for (unsigned i = 0; i < witness->count; i++) {
        bool seen[256] = {0};
        unsigned variety = 0;
        for (size_t byte = 0; byte < MARKER_SIZE; byte++) {
            variety += !seen[witness->values[i][byte]];
            seen[witness->values[i][byte]] = true;
        }
        bool is_new = memcmp(witness->values[i], marker, MARKER_SIZE) != 0;
        for (unsigned earlier = 0; earlier < i; earlier++)
            is_new &= memcmp(witness->values[i], witness->values[earlier], MARKER_SIZE) != 0;
        passes += is_new && variety > MARKER_SIZE / 2;
    }
    return passes;
}

enum copy {
    COPY_CONTENTS,
    COPY_NAME,
    COPY_XATTR_NAME,
    COPY_XATTR_VALUE,
    COPY_RECORD,
    COPIES
};

static void watch_a_deletion(enum pool_medium medium, enum copy copy)
{
    struct witness witness = {0};
    struct pool_simulator simulator = {
        .medium = medium, .context = &witness, .flush = see_flush, .barrier = see_barrier};
    struct fs_options options = manual;
    options.store.pool.simulator = &simulator;
    struct fixture *fixture = fixture_open(POOL_MEMORY, POOL_SIZE_MIN, &options);
    struct fs *fs = fixture->fs;
    const char *name = copy == COPY_NAME ? marker : "file";
    snode_id file = make_marked(fs, FS_ROOT, name, S_IFREG | 0600);
    if (copy == COPY_CONTENTS)
        assert_ok(write_markers(fs, file, 0, 100));
    else if (copy == COPY_XATTR_NAME)
        assert_ok(fs_setxattr(fs, &superuser, file, marker, "", 0, 0));
    else if (copy != COPY_NAME)
        assert_ok(fs_setxattr(fs, &superuser, file, "user.a", marker, MARKER_SIZE, 0));
    if (copy != COPY_RECORD)
        assert_ok(journal_checkpoint(fs->store.journal));

    const uint8_t *place = find(fs, 0);
    assert_non_null(place);
    witness = (struct witness){.bytes = place, .at = (uint64_t)(place - fs->store.pool->data)};
    assert_int_equal(witness.at < pool_lanes_end(&fs->store.pool->super), copy == COPY_RECORD);
    assert_ok(fs_unlink(fs, FS_ROOT, name));
    expect_gone(fs);
    assert_int_equal(count_passes(&witness), 3);
    witness.bytes = NULL;
    fixture_close(fixture);
}

static void every_copy_gets_three_durable_passes_of_noise(void **state)
{
    (void)state;
    for (enum copy copy = 0; copy < COPIES; copy++) {
        watch_a_deletion(POOL_DAX, copy);
        watch_a_deletion(POOL_FILE, copy);
    }
}

/* ---- Copies that work on other files makes ---- */

static void make_many(struct fs *fs, snode_id directory, unsigned count, bool with_xattr)
{
    for (unsigned i = 0; i < count; i++) {
        char name[32];
        (void)snprintf(name, sizeof(name), "%u", i);
        snode_id file = make(fs, directory, name, S_IFREG | 0600);
        if (with_xattr)
            assert_ok(fs_setxattr(fs, &superuser, file, "user.plain", "", 0, 0));
    }
}

static void move(struct fs *fs, enum names_move how, snode_id directory)
{
    assert_int_equal(names_move(fs->names, how, directory), 1);
}

/* At every moment the pool holds the name once: in its slot. */
static void expect_one_copy(struct fs *fs)
{
    assert_ok(fs_settle(fs));
    const uint8_t *first = find(fs, 0);
    assert_non_null(first);
    assert_null(find(fs, (uint64_t)(first - fs->store.pool->data) + 1));
}

static void moves_leave_no_copy_of_a_name(void **state)
{
    (void)state;
    for (enum pool_medium medium = POOL_MEMORY; medium <= POOL_FILE; medium++) {
        struct fixture *fixture = fixture_open(medium, POOL_SIZE_MIN, &manual);
        struct fs *fs = fixture->fs;
        snode_id outer = make(fs, FS_ROOT, "outer", S_IFDIR | 0755);
        snode_id inner = make(fs, outer, "inner", S_IFDIR | 0755);
        make_many(fs, inner, 700, false); /* so many that the records of the moves spill */
        make_marked(fs, inner, marker, S_IFREG | 0600);
        expect_one_copy(fs);
        move(fs, MOVE_POSITIVE_SPLIT, outer);
        expect_one_copy(fs);
        assert_ok(fs_rename(fs, &superuser, outer, "inner", outer, "renamed", 0));
        expect_one_copy(fs);
        move(fs, MOVE_INHERIT, inner);
        move(fs, MOVE_NEGATIVE_SPLIT, inner);
        expect_one_copy(fs);
        move(fs, MOVE_MERGE, inner);
        move(fs, MOVE_MERGE, inner);
        expect_one_copy(fs);
        assert_ok(fs_unlink(fs, inner, marker));
        expect_gone(fs);
        fixture_close(fixture);
    }
}

static void unmarked_directories_keep_no_path_with_a_marked_name(void **state)
{
    struct fs *fs = ((struct fixture *)*state)->fs;
    snode_id top = make(fs, FS_ROOT, marker, S_IFDIR | 0755);
    snode_id middle = make(fs, top, "middle", S_IFDIR | 0755);
    assert_ok(fs_set_flags(fs, top, FS_FLAG_SECURE));
    assert_ok(fs_settle(fs));
    make(fs, middle, "gone", S_IFDIR | 0755);
    make(fs, middle, "heir", S_IFDIR | 0755);
    make(fs, middle, "stays", S_IFDIR | 0755);
    assert_ok(fs_settle(fs));
    assert_ok(fs_rmdir(fs, middle, "gone"));
    assert_ok(fs_rmdir(fs, middle, "heir"));
    assert_ok(fs_settle(fs));
    move(fs, MOVE_POSITIVE_SPLIT, middle);
    expect_one_copy(fs);
    assert_ok(fs_rename(fs, &superuser, FS_ROOT, marker, FS_ROOT, "plain", 0));
    expect_gone(fs);
}

static void buckets_that_split_and_merge_leave_no_copy_of_an_attribute(void **state)
{
    (void)state;
    struct fs_options options = manual;
    options.graph.bucket_limit = 4;
    struct fixture *fixture = fixture_open(POOL_MEMORY, POOL_SIZE_MIN, &options);
    struct fs *fs = fixture->fs;
    snode_id marked = make_marked(fs, FS_ROOT, "marked", S_IFDIR | 0755);
    snode_id plain = make(fs, FS_ROOT, "plain", S_IFDIR | 0755);
    char name[32];
    for (unsigned i = 0; i < 40; i++) {
        (void)snprintf(name, sizeof(name), "%u", i);
        assert_ok(fs_setxattr(fs, &superuser, make(fs, marked, name, S_IFREG), marker, "", 0, 0));
    }
    assert_ok(fs_settle(fs));
    make_many(fs, plain, 1500, true);
    for (unsigned i = 0; i < 1540; i++) {
        (void)snprintf(name, sizeof(name), "%u", i % 1500);
        if (i == 1500)
            assert_ok(fs_settle(fs));
        assert_ok(fs_unlink(fs, i < 1500 ? plain : marked, name));
    }
    struct graph_counters counters;
    graph_counters(fs->graph, &counters);
    assert_true(counters.bucket_splits > 100 && counters.bucket_merges > 100);
    expect_gone(fs);
    fixture_close(fixture);
}

/* ---- A full pool ---- */

static uint64_t fill(struct fs *fs, snode_id file)
{
    uint64_t size = 0;
    for (size_t piece = MIB; piece >= POOL_PAGE; piece /= 2)
        while (write_markers(fs, file, size, piece) > 0)
            size += piece;
    return size;
}

static void a_full_pool_overwrites_truncates_and_deletes(void **state)
{
    (void)state;
    for (enum pool_medium medium = POOL_MEMORY; medium <= POOL_FILE; medium++) {
        struct fixture *fixture = fixture_open(medium, POOL_SIZE_MIN, NULL);
        struct fs *fs = fixture->fs;
        snode_id plain = make(fs, FS_ROOT, "plain", S_IFREG | 0600);
        snode_id file = make_marked(fs, FS_ROOT, "file", S_IFREG | 0600);
        uint64_t size = fill(fs, file);
        /* Together more than the reserve, which must come back between them. */
        for (uint64_t at = 100; at < 4 * MIB; at += MIB)
            assert_int_equal(write_markers(fs, file, at, MIB), MIB);
        struct fs_change cut = {.set = FS_SET_SIZE, .size = size - 100};
        assert_ok(fs_setattr(fs, &superuser, file, &cut, NULL));
        assert_ok(fs_unlink(fs, FS_ROOT, "file"));
        /* Space that awaits wiping is given out as soon as it is wanted, and never before. */
        assert_ok(fs_fallocate(fs, plain, 0, 0, size - MIB));
        expect_gone(fs);
        fixture_close(fixture);
    }
}

static void a_write_that_fails_leaves_nothing(void **state)
{
    struct fs *fs = ((struct fixture *)*state)->fs;
    snode_id file = make_marked(fs, FS_ROOT, "file", S_IFREG | 0600);
    snode_id plain = make(fs, FS_ROOT, "plain", S_IFREG | 0600);
    struct statvfs space;
    assert_ok(fs_statfs(fs, &space));
    assert_ok(fs_fallocate(fs, plain, 0, 0, space.f_bavail * POOL_PAGE - MIB));
    assert_int_equal(write_markers(fs, file, 0, 2 * MIB), -ENOSPC);
    assert_null(find(fs, 0));
    assert_int_equal(write_markers(fs, plain, GIB, 2 * MIB), -ENOSPC);
    assert_non_null(find(fs, 0));
}

/* ---- The rest of the pool ---- */

static struct pool_counters barriers_of_plain_work(bool beside_a_marked_file)
{
    struct fixture *fixture = fixture_open(POOL_MEMORY, POOL_SIZE_MIN, &manual);
    struct fs *fs = fixture->fs;
    snode_id other = make(fs, FS_ROOT, "other", S_IFREG | 0600);
    assert_ok(fs_set_flags(fs, other, beside_a_marked_file ? FS_FLAG_SECURE : 0));
    assert_ok(journal_reclaim(fs->store.journal));

    uint64_t before = pool_counters(fs->store.pool).fences;
    snode_id directory = make(fs, FS_ROOT, "directory", S_IFDIR | 0755);
    snode_id file = make(fs, FS_ROOT, "file", S_IFREG | 0600);
    make_many(fs, directory, 50, true);
    assert_ok(write_markers(fs, file, 0, MIB));
    assert_ok(write_markers(fs, file, 10, 100));
    move(fs, MOVE_POSITIVE_SPLIT, directory);
    assert_ok(fs_unlink(fs, FS_ROOT, "file"));
    assert_ok(journal_reclaim(fs->store.journal));
    struct pool_counters counters = pool_counters(fs->store.pool);
    counters.fences -= before;
    fixture_close(fixture);
    return counters;
}

static void unmarked_files_pay_no_fence(void **state)
{
    (void)state;
    assert_int_equal(barriers_of_plain_work(true).fences, barriers_of_plain_work(false).fences);
}

static int forget_secrets(struct tx *tx)
{
    return tx_store_word(tx, graph_anchor(0, GRAPH_ANCHOR_SECRETS), 0);
}

static int doom(struct fs *fs, struct tx *tx, snode_id file)
{
    struct data_run run;
    TRY(data_run_at(fs->data, tx, file, 0, 1, &run));
    return alloc_wipe_extent(fs->store.alloc, tx, (struct extent){run.at, 1}, file);
}

static uint64_t problems(struct fs *fs)
{
    struct report report = {0};
    assert_ok(check_fs(fs, &report, NULL));
    return report.problems;
}

static void the_checker_tells_pending_wipes_from_faults(void **state)
{
    (void)state;
    struct fixture *fixture = fixture_open(POOL_MEMORY, POOL_SIZE_MIN, &manual);
    struct fs *fs = fixture->fs;
    snode_id file = make_marked(fs, FS_ROOT, "file", S_IFREG | 0600);
    assert_ok(write_markers(fs, file, 0, 100));
    assert_ok(write_markers(fs, file, 0, 100));
    assert_int_equal(problems(fs), 0);
    assert_ok(TX_WRITE(fs->store.journal, tx, forget_secrets(tx)));
    assert_int_equal(problems(fs), 1);
    assert_ok(TX_WRITE(fs->store.journal, tx, doom(fs, tx, file)));
    assert_int_equal(problems(fs), 2);
    fs_drop(fs);
    free(fixture);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(every_copy_gets_three_durable_passes_of_noise),
        cmocka_unit_test(moves_leave_no_copy_of_a_name),
        FIXTURE_TEST(unmarked_directories_keep_no_path_with_a_marked_name),
        cmocka_unit_test(buckets_that_split_and_merge_leave_no_copy_of_an_attribute),
        cmocka_unit_test(a_full_pool_overwrites_truncates_and_deletes),
        FIXTURE_TEST(a_write_that_fails_leaves_nothing),
        cmocka_unit_test(unmarked_files_pay_no_fence),
        cmocka_unit_test(the_checker_tells_pending_wipes_from_faults),
    };
    if (argc > 1)
        cmocka_set_test_filter(argv[1]);
    return cmocka_run_group_tests(tests, NULL, NULL);
}

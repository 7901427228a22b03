/* When inodes go and their space returns: holds, crashes, work in steps, and a full pool. */
#include <fcntl.h>
#include <pthread.h>
#include <stdio.h>

#include "fixture.h"
#include "fs_inode.h"

static snode_id make_unlinked(struct fs *fs)
{
    snode_id file = make(fs, FS_ROOT, "file", S_IFREG | 0644);
    write_pattern(fs, file, 0, 4 * MIB);
    assert_int_equal(fs_unlink(fs, FS_ROOT, "file"), 0);
    return file;
}

static void assert_gone(struct fixture *fixture, snode_id inode)
{
    struct fs_attr attr;
    assert_int_equal(fs_getattr(fixture->fs, inode, &attr), -ESTALE);
    assert_true(free_bytes(fixture->fs) + 128 * KIB >= fixture->free_at_start);
}

static void an_unlinked_file_lives_until_its_last_hold(void **state)
{
    struct fixture *fixture = *state;
    struct fs *fs = fixture->fs;
    struct fs_attr attr;
    snode_id file = make(fs, FS_ROOT, "file", S_IFREG | 0644);
    assert_int_equal(fs_lookup(fs, FS_ROOT, "file", &attr), 0);
    assert_int_equal(fs_hold(fs, file, &attr), 0);
    assert_int_equal(fs_find(fs, FS_ROOT, "file", &attr), 0);
    assert_int_equal(fs_unlink(fs, FS_ROOT, "file"), 0);
    assert_int_equal(fs_hold(fs, file, &attr), -ESTALE);
    fs_forget(fs, file, 2);
    assert_int_equal(fs_settle(fs), 0);
    write_pattern(fs, file, 0, 4 * MIB);
    assert_int_equal(attr_of(fs, file).links, 0);
    fixture_check(fixture);
    fs_forget(fs, file, 1);
    assert_gone(fixture, file);
}

struct late_holder {
    struct fs *fs;
    snode_id file;
    pthread_t thread;
    int result;
};

static void *hold_late(void *context)
{
    struct late_holder *holder = context;
    struct fs_attr attr;
    holder->result = fs_hold(holder->fs, holder->file, &attr);
    return NULL;
}

static int unlink_slowly(struct tx *tx, struct late_holder *holder)
{
    struct fs *fs = holder->fs;
    struct inode inode;
    TRY(inode_load(fs, tx, holder->file, &inode));
    TRY(names_remove(fs->names, tx, FS_ROOT, NAME("file"), NULL));
    TRY(inode_drop_link(fs, tx, &inode, fs_now(fs)));
    assert_int_equal(pthread_create(&holder->thread, NULL, hold_late, holder), 0);
    usleep(100000);
    return 0;
}

static void a_hold_fails_between_a_deletions_count_and_its_commit(void **state)
{
    struct fixture *fixture = *state;
    struct fs *fs = fixture->fs;
    struct late_holder holder = {.fs = fs, .file = make(fs, FS_ROOT, "file", S_IFREG | 0644)};
    fs_forget(fs, holder.file, 1);
    assert_int_equal(TX_WRITE(fs->store.journal, tx, unlink_slowly(tx, &holder)), 0);
    pthread_join(holder.thread, NULL);
    assert_int_equal(holder.result, -ESTALE);
    assert_gone(fixture, holder.file);
}

static void without_holds_a_file_goes_with_its_name(void **state)
{
    struct fixture *fixture = *state;
    assert_gone(fixture, make_unlinked(fixture->fs));
}

static void the_next_owner_frees_what_a_killed_one_held(void **state)
{
    struct fixture *fixture = *state;
    snode_id file = make_unlinked(fixture->fs);
    fixture->options.store.journal.manual = true;
    fixture_reopen(fixture, true);
    assert_int_equal(attr_of(fixture->fs, file).size, 4 * MIB);
    assert_int_equal(fs_settle(fixture->fs), 0);
    assert_gone(fixture, file);
}

static void it_does_so_unasked(void **state)
{
    struct fixture *fixture = *state;
    struct fs_attr attr;
    snode_id file = make_unlinked(fixture->fs);
    fixture_reopen(fixture, true);
    for (int waited = 0; waited < 20000 && fs_getattr(fixture->fs, file, &attr) == 0; waited++)
        nanosleep(&(struct timespec){.tv_nsec = 1000000}, NULL);
    assert_gone(fixture, file);
}

static void closing_frees_what_is_still_held(void **state)
{
    struct fixture *fixture = *state;
    snode_id file = make_unlinked(fixture->fs);
    fixture->options.read_only = true;
    fixture_reopen(fixture, false);
    assert_gone(fixture, file);
    assert_int_equal(fs_unlink(fixture->fs, FS_ROOT, "file"), -EROFS);
}

static void a_tmpfile_stays_only_if_it_is_named(void **state)
{
    struct fixture *fixture = *state;
    struct fs *fs = fixture->fs;
    struct fs_attr named, nameless;
    assert_int_equal(fs_tmpfile(fs, &superuser, FS_ROOT, 0600, &named), 0);
    assert_int_equal(fs_tmpfile(fs, &superuser, FS_ROOT, 0600, &nameless), 0);
    assert_int_equal(fs_link(fs, named.inode, FS_ROOT, "named", NULL), 0);
    fs_forget(fs, named.inode, 1);
    fs_forget(fs, nameless.inode, 1);
    assert_int_equal(attr_of(fs, named.inode).links, 1);
    assert_gone(fixture, nameless.inode);
}

static void a_reused_number_has_a_new_generation(void **state)
{
    struct fs *fs = ((struct fixture *)*state)->fs;
    struct fs_attr first = attr_of(fs, make(fs, FS_ROOT, "file", S_IFREG)), next;
    int rounds = 0;
    do {
        assert_in_range(rounds++, 0, 100);
        assert_int_equal(fs_unlink(fs, FS_ROOT, "file"), 0);
        next = attr_of(fs, make(fs, FS_ROOT, "file", S_IFREG));
    } while (next.inode.v != first.inode.v);
    assert_int_not_equal(next.generation, first.generation);
}

static void numbers_that_name_no_inode_are_stale(void **state)
{
    struct fs *fs = ((struct fixture *)*state)->fs;
    const snode_id numbers[] = {SNODE(0), SNODE_CATALOG, SNODE(12345), SNODE(SNODE_LIMIT),
                                SNODE(UINT32_MAX)};
    struct fs_attr attr;
    for (size_t i = 0; i < COUNT_OF(numbers); i++) {
        assert_int_equal(fs_lookup(fs, numbers[i], ".", &attr), -ESTALE);
        assert_int_equal(fs_unlink(fs, numbers[i], "name"), -ESTALE);
    }
}

static void a_file_of_many_pieces_goes_in_steps(void **state)
{
    struct fixture *fixture = *state;
    fixture->options.data.step_runs = 4;
    fixture_reopen(fixture, false);
    struct fs *fs = fixture->fs;
    snode_id file = make(fs, FS_ROOT, "file", S_IFREG | 0644);
    for (unsigned i = 0; i < 600; i++) {
        char name[32];
        snprintf(name, sizeof(name), "user.%u", i);
        write_pattern(fs, file, 2 * POOL_PAGE * i, POOL_PAGE);
        assert_int_equal(fs_setxattr(fs, &superuser, file, name, name, sizeof(name), 0), 0);
    }
    struct fs_change half = {.set = FS_SET_SIZE, .size = 600 * POOL_PAGE};
    struct fs_attr attr;
    assert_int_equal(fs_setattr(fs, &superuser, file, &half, &attr), 0);
    assert_int_equal(attr.blocks, 300 * POOL_PAGE / 512);
    assert_int_equal(fs_unlink(fs, FS_ROOT, "file"), 0);
    assert_gone(fixture, file);
}

static void fill_with_data(struct fs *fs, snode_id file)
{
    static const char zeros[256 * KIB];
    for (size_t size = sizeof(zeros); size >= POOL_PAGE; size /= 4) {
        ssize_t result;
        while ((result = fs_write(fs, &superuser, file, 0, zeros, size, FS_WRITE_AT_END)) > 0)
            assert_int_equal(result, size);
        assert_int_equal(result, -ENOSPC);
    }
}

static void a_full_pool_refuses_whole_calls_and_still_removes(void **state)
{
    static const uint32_t types[] = {S_IFREG, S_IFDIR, S_IFLNK, S_IFIFO};
    struct fixture *fixture = *state;
    struct fs *fs = fixture->fs;
    struct fs_attr attr;
    snode_id file = make(fs, FS_ROOT, "file", S_IFREG | 0644);
    assert_int_equal(fs_setxattr(fs, &superuser, file, "user.a", "a", 1, 0), 0);
    fill_with_data(fs, file);
    for (unsigned i = 0, refusals = 0; refusals < 20; i++) {
        char name[FS_NAME_MAX + 1];
        snprintf(name, sizeof(name), "%0200u", i);
        struct fs_new what = {.mode = types[i % COUNT_OF(types)], .target = name};
        int result = fs_make(fs, &superuser, FS_ROOT, name, &what, NULL);
        assert_true(result == 0 || result == -ENOSPC);
        assert_int_equal(fs_find(fs, FS_ROOT, name, &attr), result == 0 ? 0 : -ENOENT);
        refusals += result < 0;
    }
    fixture_check(fixture);
    assert_int_equal(fs_removexattr(fs, file, "user.a"), 0);
    assert_int_equal(
        fs_fallocate(fs, file, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, 3 * MIB + 1, 9000), 0);
    struct fs_change shorter = {.set = FS_SET_SIZE, .size = attr_of(fs, file).size - 5000};
    assert_int_equal(fs_setattr(fs, &superuser, file, &shorter, NULL), 0);
    fixture_empty(fixture);
}

#define COUNTING(test)                                                                             \
    cmocka_unit_test_setup_teardown(test, fixture_setup_counting, fixture_teardown)

int main(void)
{
    const struct CMUnitTest tests[] = {
        COUNTING(an_unlinked_file_lives_until_its_last_hold),
        COUNTING(a_hold_fails_between_a_deletions_count_and_its_commit),
        FIXTURE_TEST(without_holds_a_file_goes_with_its_name),
        COUNTING(the_next_owner_frees_what_a_killed_one_held),
        COUNTING(it_does_so_unasked),
        COUNTING(closing_frees_what_is_still_held),
        FIXTURE_TEST(a_tmpfile_stays_only_if_it_is_named),
        FIXTURE_TEST(a_reused_number_has_a_new_generation),
        COUNTING(numbers_that_name_no_inode_are_stale),
        FIXTURE_TEST(a_file_of_many_pieces_goes_in_steps),
        FIXTURE_TEST(a_full_pool_refuses_whole_calls_and_still_removes),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}

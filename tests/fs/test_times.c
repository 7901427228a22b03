/* Which calls move which times, and that each call is one commit. */
#include <stdio.h>

#include "fixture.h"

enum moved {
    NONE = 0,
    ATIME = 1,
    MTIME = 2,
    CTIME = 4,
    BTIME = 8
};

static unsigned moved_since(struct fs *fs, struct fs_attr *before)
{
    struct fs_attr old = *before, now = attr_of(fs, before->inode);
    *before = now;
    return (now.atime.tv_sec != old.atime.tv_sec ? ATIME : 0) |
           (now.mtime.tv_sec != old.mtime.tv_sec ? MTIME : 0) |
           (now.ctime.tv_sec != old.ctime.tv_sec ? CTIME : 0) |
           (now.btime.tv_sec != old.btime.tv_sec ? BTIME : 0);
}

static uint64_t commits(struct fs *fs)
{
    struct journal_stats stats;
    journal_stats(fs->store.journal, &stats);
    return stats.commits;
}

/* Uses the caller's `fs`, `file` and `root`. */
#define ASSERT_MOVES(call, in_file, in_root)                                                       \
    do {                                                                                           \
        uint64_t before = commits(fs);                                                             \
        assert_true((call) >= 0);                                                                  \
        assert_int_equal(moved_since(fs, &file), in_file);                                         \
        assert_int_equal(moved_since(fs, &root), in_root);                                         \
        assert_int_equal(commits(fs) - before, (in_file) || (in_root));                            \
    } while (0)

static int ignore_entry(void *context, const struct fs_entry *entry)
{
    (void)context;
    (void)entry;
    return 0;
}

static int change(struct fs *fs, snode_id inode, unsigned set)
{
    return fs_setattr(fs, &superuser, inode, &(struct fs_change){.set = set, .size = 9}, NULL);
}

static void each_call_moves_its_own_times_in_one_commit(void **state)
{
    struct fixture *fixture = *state;
    fixture->options.store.journal.manual = true;
    fixture_reopen(fixture, false);
    struct fs *fs = fixture->fs;
    snode_id id = make(fs, FS_ROOT, "a", S_IFREG | 0644);
    struct fs_attr file = attr_of(fs, id), root = attr_of(fs, FS_ROOT);
    char byte;
    ASSERT_MOVES(fs_write(fs, &superuser, id, 0, "x", 1, 0), MTIME | CTIME, NONE);
    ASSERT_MOVES(fs_write(fs, &superuser, id, 0, "", 0, 0), NONE, NONE);
    ASSERT_MOVES(fs_read(fs, id, 0, &byte, 1), ATIME, NONE);
    ASSERT_MOVES(fs_read(fs, id, 0, &byte, 1), NONE, NONE);
    fixture->ticks += 24 * 3600;
    ASSERT_MOVES(fs_read(fs, id, 0, &byte, 1), ATIME, NONE);
    ASSERT_MOVES(fs_list(fs, FS_ROOT, 0, ignore_entry, NULL), NONE, ATIME);
    ASSERT_MOVES(change(fs, id, FS_SET_SIZE), MTIME | CTIME, NONE);
    ASSERT_MOVES(change(fs, id, FS_SET_MODE), CTIME, NONE);
    ASSERT_MOVES(change(fs, id, FS_SET_ATIME), ATIME | CTIME, NONE);
    ASSERT_MOVES(fs_fallocate(fs, id, 0, 0, 9000), MTIME | CTIME, NONE);
    ASSERT_MOVES(fs_setxattr(fs, &superuser, id, "user.a", "", 0, 0), CTIME, NONE);
    ASSERT_MOVES(fs_removexattr(fs, id, "user.a"), CTIME, NONE);
    ASSERT_MOVES(fs_link(fs, id, FS_ROOT, "b", NULL), CTIME, MTIME | CTIME);
    ASSERT_MOVES(fs_rename(fs, &superuser, FS_ROOT, "a", FS_ROOT, "b", 0), NONE, NONE);
    ASSERT_MOVES(fs_unlink(fs, FS_ROOT, "b"), CTIME, MTIME | CTIME);
    ASSERT_MOVES((int)make(fs, FS_ROOT, "c", S_IFLNK).v, NONE, MTIME | CTIME);
    ASSERT_MOVES(fs_rename(fs, &superuser, FS_ROOT, "a", FS_ROOT, "c", RENAME_WHITEOUT), CTIME,
                 MTIME | CTIME);
    ASSERT_MOVES(fs_set_flags(fs, id, FS_FLAG_NOATIME), CTIME, NONE);
    ASSERT_MOVES(fs_read(fs, id, 0, &byte, 1), NONE, NONE);
}

static unsigned moves_in_three_reads(struct fixture *fixture, enum fs_atime atime, const char *name)
{
    fixture->options.atime = atime;
    fixture_reopen(fixture, false);
    struct fs_attr link = attr_of(fixture->fs, make(fixture->fs, FS_ROOT, name, S_IFLNK));
    char target[FS_SYMLINK_MAX + 1];
    unsigned moves = 0;
    for (int i = 0; i < 3; i++) {
        assert_true(fs_readlink(fixture->fs, link.inode, target) > 0);
        moves += moved_since(fixture->fs, &link) == ATIME;
    }
    return moves;
}

static void the_options_choose_when_reading_is_recorded(void **state)
{
    assert_int_equal(moves_in_three_reads(*state, FS_NOATIME, "a"), 0);
    assert_int_equal(moves_in_three_reads(*state, FS_RELATIME, "b"), 1);
    assert_int_equal(moves_in_three_reads(*state, FS_STRICTATIME, "c"), 3);
}

static void times_keep_their_whole_range(void **state)
{
    struct fixture *fixture = *state;
    struct fs_change ends = {.set = FS_SET_ATIME | FS_SET_MTIME,
                             .atime = {INT64_MIN, 1},
                             .mtime = {INT64_MAX, 999999999}};
    assert_int_equal(fs_setattr(fixture->fs, &superuser, FS_ROOT, &ends, NULL), 0);
    fixture_reopen(fixture, true);
    struct fs_attr root = attr_of(fixture->fs, FS_ROOT);
    assert_memory_equal(&root.atime, &ends.atime, sizeof(root.atime));
    assert_memory_equal(&root.mtime, &ends.mtime, sizeof(root.mtime));
    ends.mtime.tv_nsec++;
    assert_int_equal(fs_setattr(fixture->fs, &superuser, FS_ROOT, &ends, NULL), -EINVAL);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        FIXTURE_TEST(each_call_moves_its_own_times_in_one_commit),
        FIXTURE_TEST(the_options_choose_when_reading_is_recorded),
        FIXTURE_TEST(times_keep_their_whole_range),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}

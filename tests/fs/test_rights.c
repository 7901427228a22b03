/* The rules that a kernel leaves to its file systems: flags, privileges, and access for others. */
#include <fcntl.h>
#include <linux/posix_acl.h>
#include <linux/posix_acl_xattr.h>
#include <stdio.h>
#include <unistd.h>

#include "fixture.h"

#define FS_OF(state) (((struct fixture *)*(state))->fs)
#define PUNCH (FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE)

static const struct fs_caller alice = {.uid = 1000, .gid = 1000};

static int change(struct fs *fs, snode_id inode, struct fs_change what)
{
    return fs_setattr(fs, &alice, inode, &what, NULL);
}

static void assert_protected(struct fs *fs, snode_id file)
{
    snode_id other = make(fs, FS_ROOT, "other", S_IFREG | 0644);
    write_pattern(fs, other, 0, 10);
    assert_int_equal(fs_write(fs, &alice, file, 0, "x", 1, 0), -EPERM);
    assert_int_equal(fs_copy(fs, other, 0, file, 0, 10), -EPERM);
    assert_int_equal(fs_fallocate(fs, file, PUNCH, 0, 1), -EPERM);
    assert_int_equal(fs_fallocate(fs, file, FALLOC_FL_ZERO_RANGE, 0, 1), -EPERM);
    assert_int_equal(change(fs, file, (struct fs_change){.set = FS_SET_SIZE}), -EPERM);
    assert_int_equal(change(fs, file, (struct fs_change){.set = FS_SET_MODE}), -EPERM);
    assert_int_equal(change(fs, file, (struct fs_change){.set = FS_SET_UID}), -EPERM);
    assert_int_equal(change(fs, file, (struct fs_change){.set = FS_SET_MTIME}), -EPERM);
    assert_int_equal(fs_setxattr(fs, &alice, file, "user.a", "a", 1, 0), -EPERM);
    assert_int_equal(fs_link(fs, file, FS_ROOT, "link", NULL), -EPERM);
    assert_int_equal(fs_unlink(fs, FS_ROOT, "file"), -EPERM);
    assert_int_equal(fs_rename(fs, &alice, FS_ROOT, "file", FS_ROOT, "new", 0), -EPERM);
    assert_int_equal(fs_rename(fs, &alice, FS_ROOT, "other", FS_ROOT, "file", 0), -EPERM);
    assert_int_equal(fs_set_flags(fs, file, 0), 0);
    assert_int_equal(fs_unlink(fs, FS_ROOT, "file"), 0);
}

static snode_id make_flagged(struct fs *fs, uint32_t flags)
{
    snode_id file = make(fs, FS_ROOT, "file", S_IFREG | 0666);
    write_pattern(fs, file, 0, 3);
    assert_int_equal(fs_set_flags(fs, file, flags), 0);
    assert_int_equal(attr_of(fs, file).flags, flags);
    return file;
}

static const struct fs_change touch = {
    .set = FS_SET_ATIME | FS_SET_MTIME, .atime.tv_nsec = UTIME_NOW, .mtime.tv_nsec = UTIME_NOW};

static void an_immutable_file_takes_no_change(void **state)
{
    struct fs *fs = FS_OF(state);
    snode_id file = make_flagged(fs, FS_FLAG_IMMUTABLE);
    assert_int_equal(fs_write(fs, &alice, file, 0, "x", 1, FS_WRITE_AT_END), -EPERM);
    assert_int_equal(fs_fallocate(fs, file, 0, 0, 10), -EPERM);
    assert_int_equal(change(fs, file, touch), -EPERM);
    assert_int_equal(fs_access(fs, &superuser, file, W_OK), -EPERM);
    assert_int_equal(fs_set_flags(fs, file, FS_FLAG_IMMUTABLE | FS_FLAG_NODUMP), -EPERM);
    assert_protected(fs, file);
}

static void an_append_only_file_only_grows(void **state)
{
    struct fs *fs = FS_OF(state);
    snode_id file = make_flagged(fs, FS_FLAG_APPEND);
    assert_int_equal(fs_write(fs, &alice, file, 3, "a", 1, 0), 1);
    assert_int_equal(fs_write(fs, &alice, file, 0, "b", 1, FS_WRITE_AT_END), 1);
    assert_int_equal(fs_write(fs, &alice, file, 0, "pppabc", 6, FS_WRITE_KEEP_TIMES), 6);
    assert_int_equal(fs_write(fs, &alice, file, 0, "pppXbcd", 7, FS_WRITE_KEEP_TIMES), -EPERM);
    assert_int_equal(change(fs, file, touch), 0);
    assert_int_equal(attr_of(fs, file).size, 6);
    assert_protected(fs, file);
}

static void flags_on_a_directory_guard_its_entries(void **state)
{
    struct fs *fs = FS_OF(state);
    snode_id directory = make(fs, FS_ROOT, "directory", S_IFDIR | 0777);
    make(fs, FS_ROOT, "outside", S_IFREG);
    assert_int_equal(fs_set_flags(fs, directory, FS_FLAG_IMMUTABLE), 0);
    assert_int_equal(fs_make(fs, &alice, directory, "a", &(struct fs_new){.mode = S_IFREG}, NULL),
                     -EPERM);
    assert_int_equal(fs_rename(fs, &alice, FS_ROOT, "outside", directory, "a", 0), -EPERM);
    assert_int_equal(fs_set_flags(fs, directory, FS_FLAG_APPEND), 0);
    make(fs, directory, "a", S_IFREG);
    assert_int_equal(fs_unlink(fs, directory, "a"), -EPERM);
    assert_int_equal(fs_rename(fs, &alice, FS_ROOT, "outside", directory, "a", 0), -EPERM);
    assert_int_equal(fs_rename(fs, &alice, FS_ROOT, "outside", directory, "b", 0), 0);
}

static void new_files_inherit_all_flags_that_protect_nothing(void **state)
{
    struct fs *fs = FS_OF(state);
    uint32_t inherited = FS_FLAG_SECURE | FS_FLAG_NODUMP | FS_FLAG_NOATIME;
    assert_int_equal(fs_set_flags(fs, FS_ROOT, 0x4), -EOPNOTSUPP);
    assert_int_equal(fs_set_flags(fs, FS_ROOT, inherited | FS_FLAG_APPEND), 0);
    snode_id file = make(fs, make(fs, FS_ROOT, "directory", S_IFDIR), "file", S_IFREG);
    fixture_reopen(*state, true);
    assert_int_equal(attr_of(FS_OF(state), file).flags, inherited);
}

static uint32_t mode_after_write(struct fs *fs, uint32_t mode, uint32_t gid, unsigned flags)
{
    snode_id file = make(fs, FS_ROOT, "file", S_IFREG);
    struct fs_change rights = {.set = FS_SET_MODE | FS_SET_GID, .mode = mode, .gid = gid};
    assert_int_equal(change(fs, file, rights), 0);
    assert_int_equal(fs_setxattr(fs, &superuser, file, "security.capability", "caps", 4, 0), 0);
    assert_true(attr_of(fs, file).has_capability);
    assert_int_equal(fs_write(fs, &alice, file, 0, "x", 1, flags), 1);
    assert_int_equal(fs_listxattr(fs, NULL, file, NULL, 0), 0);
    mode = attr_of(fs, file).mode & ALLPERMS;
    assert_int_equal(fs_unlink(fs, FS_ROOT, "file"), 0);
    return mode;
}

static void writing_clears_privileges(void **state)
{
    struct fs *fs = FS_OF(state);
    assert_int_equal(mode_after_write(fs, 06777, alice.gid, 0), 06777);
    assert_int_equal(mode_after_write(fs, 06777, alice.gid, FS_WRITE_DROP_SETID), 0777);
    assert_int_equal(mode_after_write(fs, 06766, alice.gid, FS_WRITE_DROP_SETID), 02766);
    assert_int_equal(mode_after_write(fs, 06766, 5, FS_WRITE_DROP_SETID), 0766);
}

static bool in_group_seven(void *context, uint32_t gid)
{
    (void)context;
    return gid == 7;
}

static void access_follows_the_mode_and_the_acl(void **state)
{
    struct fs *fs = FS_OF(state);
    const struct fs_caller member = {.uid = 1001, .gid = 1, .in_group = in_group_seven};
    const struct fs_caller stranger = {.uid = 1002, .gid = 1}, owner = {.uid = 5, .gid = 1};
    struct {
        struct posix_acl_xattr_header header;
        struct posix_acl_xattr_entry entries[6];
    } acl = {{POSIX_ACL_XATTR_VERSION},
             {{ACL_USER_OBJ, 4, 0},
              {ACL_USER, 7, alice.uid},
              {ACL_GROUP_OBJ, 0, 0},
              {ACL_GROUP, 2, 7},
              {ACL_MASK, 6, 0},
              {ACL_OTHER, 4, 0}}};
    snode_id file = make(fs, FS_ROOT, "file", S_IFREG | 0604);
    struct fs_change owners = {.set = FS_SET_UID | FS_SET_GID, .uid = 5, .gid = alice.gid};
    assert_int_equal(change(fs, file, owners), 0);
    assert_int_equal(fs_access(fs, &owner, file, R_OK | W_OK), 0);
    assert_int_equal(fs_access(fs, &alice, file, R_OK), -EACCES);
    assert_int_equal(fs_access(fs, &member, file, R_OK), 0);
    assert_int_equal(fs_access(fs, &superuser, file, X_OK), -EACCES);

    assert_int_equal(fs_setxattr(fs, &owner, file, "system.posix_acl_access", &acl, sizeof(acl), 0),
                     0);
    assert_int_equal(attr_of(fs, file).mode, S_IFREG | 0464);
    assert_int_equal(fs_access(fs, &owner, file, W_OK), -EACCES);
    assert_int_equal(fs_access(fs, &alice, file, R_OK | W_OK), 0);
    assert_int_equal(fs_access(fs, &alice, file, X_OK), -EACCES);
    assert_int_equal(fs_access(fs, &member, file, W_OK), 0);
    assert_int_equal(fs_access(fs, &member, file, R_OK), -EACCES);
    assert_int_equal(fs_access(fs, &stranger, file, R_OK), 0);
    assert_int_equal(fs_access(fs, &stranger, file, W_OK), -EACCES);
}

static void trusted_names_are_listed_only_to_root(void **state)
{
    struct fs *fs = FS_OF(state);
    char names[32];
    assert_int_equal(fs_setxattr(fs, &superuser, FS_ROOT, "trusted.a", "", 0, 0), 0);
    assert_int_equal(fs_setxattr(fs, &superuser, FS_ROOT, "user.a", "", 0, 0), 0);
    assert_int_equal(fs_listxattr(fs, &superuser, FS_ROOT, names, sizeof(names)), 17);
    assert_int_equal(fs_listxattr(fs, &superuser, FS_ROOT, names, 16), -ERANGE);
    assert_int_equal(fs_listxattr(fs, &alice, FS_ROOT, names, sizeof(names)), 7);
    assert_string_equal(names, "user.a");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        FIXTURE_TEST(an_immutable_file_takes_no_change),
        FIXTURE_TEST(an_append_only_file_only_grows),
        FIXTURE_TEST(flags_on_a_directory_guard_its_entries),
        FIXTURE_TEST(new_files_inherit_all_flags_that_protect_nothing),
        FIXTURE_TEST(writing_clears_privileges),
        FIXTURE_TEST(access_follows_the_mode_and_the_acl),
        FIXTURE_TEST(trusted_names_are_listed_only_to_root),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}

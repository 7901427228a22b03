/* Pins the layout of this layer's structures. A failure here means that old pools would be misread.
 */
#include <linux/fs.h>

#include "fixture.h"
#include "fs_format.h"

static void the_inode_record_keeps_its_layout(void **state)
{
    (void)state;
    assert_int_equal(offsetof(struct inode_record, links), 4);
    assert_int_equal(offsetof(struct inode_record, seconds[INODE_ATIME]), 8);
    assert_int_equal(offsetof(struct inode_record, seconds[INODE_MTIME]), 16);
    assert_int_equal(offsetof(struct inode_record, seconds[INODE_CTIME]), 24);
    assert_int_equal(offsetof(struct inode_record, seconds[INODE_BTIME]), 32);
    assert_int_equal(offsetof(struct inode_record, nanoseconds), 40);
    assert_int_equal(offsetof(struct inode_record, flags), 56);
    assert_int_equal(offsetof(struct inode_record, rdev), 60);
    assert_int_equal(offsetof(struct inode_record, xattrs), 64);
    assert_int_equal(offsetof(struct inode_record, traits), 68);
    assert_int_equal(offsetof(struct inode_record, target_size), 70);
    assert_int_equal(offsetof(struct inode_record, reserved), 72);
}

static void flags_and_checksums_keep_their_values(void **state)
{
    (void)state;
    assert_int_equal(FS_FLAG_SECURE, FS_SECRM_FL);
    assert_int_equal(FS_FLAG_IMMUTABLE, FS_IMMUTABLE_FL);
    assert_int_equal(FS_FLAG_APPEND, FS_APPEND_FL);
    assert_int_equal(FS_FLAG_NODUMP, FS_NODUMP_FL);
    assert_int_equal(FS_FLAG_NOATIME, FS_NOATIME_FL);
    assert_int_equal(TRAIT_ACCESS_ACL, 1);
    assert_int_equal(TRAIT_DEFAULT_ACL, 2);
    assert_int_equal(TRAIT_CAPABILITY, 4);
    assert_int_equal(value_checksum(SNODE(9), "target", 6), 0x1e46a66d);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(the_inode_record_keeps_its_layout),
        cmocka_unit_test(flags_and_checksums_keep_their_values),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}

/* From a byte of the pool to its file and that file's flags. */
#include <stdio.h>
#include <unistd.h>

#include "site.h"

static const struct fs_caller superuser = {0};

static uint64_t offset_of(const struct fs *fs, const char *marker)
{
    const struct pool *pool = fs->store.pool;
    uint64_t heap = pool_lanes_end(&pool->super);
    const uint8_t *at = memmem(pool->data + heap, pool_size(pool) - heap, marker, strlen(marker));
    assert_non_null(at);
    return (uint64_t)(at - pool->data);
}

static adapt_owner_info owner_of(const struct site *site, uint64_t offset, enum adapt_use use)
{
    adapt_owner_info info;
    assert_ok(adapt_offset_owner(site->pool, offset, &info));
    assert_int_equal(info.use, use);
    return info;
}

#define PATH_SIZE 16

static void keep_path(void *context, size_t index, const char *path)
{
    (void)index;
    (void)snprintf(context, PATH_SIZE, "%s", path);
}

static void names_the_file_and_its_flags(void **state)
{
    (void)state;
    struct site site;
    struct fs_attr attr;
    site_start(&site, POOL_MEMORY, POOL_SIZE_MIN,
               &(struct fs_options){.store.journal.manual = true});
    struct fs *fs = site.fs;
    assert_ok(fs_make(fs, &superuser, FS_ROOT, "file", &(struct fs_new){.mode = S_IFREG}, &attr));
    assert_ok(fs_set_flags(fs, attr.inode, FS_FLAG_SECURE | FS_FLAG_NODUMP));
    assert_ok(fs_write(fs, &superuser, attr.inode, 0, "its contents", 12, 0));
    assert_ok(fs_setxattr(fs, &superuser, attr.inode, "user.its name", "its value", 9, 0));

    uint64_t contents = offset_of(fs, "its contents");
    const adapt_owner_info found[] = {
        owner_of(&site, contents, ADAPT_USE_CONTENTS),
        owner_of(&site, offset_of(fs, "its value"), ADAPT_USE_NODE),
        owner_of(&site, offset_of(fs, "its name"), ADAPT_USE_METADATA),
    };
    for (size_t i = 0; i < COUNT_OF(found); i++) {
        char path[PATH_SIZE] = "";
        assert_int_equal(found[i].inode, attr.inode.v);
        assert_int_equal(found[i].flags, ADAPT_FLAG_SECURE | ADAPT_FLAG_NODUMP);
        assert_ok(adapt_file_paths(site.pool, &found[i].owner, 1, keep_path, path));
        assert_string_equal(path, "/file");
    }

    assert_ok(fs_unlink(fs, FS_ROOT, "file"));
    assert_int_equal(owner_of(&site, contents, ADAPT_USE_WIPING).owner.id, 0);
    assert_ok(fs_settle(fs));
    assert_int_equal(owner_of(&site, contents, ADAPT_USE_FREE).inode, 0);
    site_end(&site);
}

static void answers_for_any_offset_but_not_for_anyone(void **state)
{
    (void)state;
    struct site site;
    adapt_owner_info info;
    site_start(&site, POOL_MEMORY, POOL_SIZE_MIN, NULL);
    assert_int_equal(owner_of(&site, 0, ADAPT_USE_SYSTEM).owner.id, 0);
    for (uint64_t offset = 0; offset < POOL_SIZE_MIN; offset += 4001)
        assert_ok(adapt_offset_owner(site.pool, offset, &info));
    assert_error(adapt_offset_owner(site.pool, POOL_SIZE_MIN, &info), ADAPT_RANGE);
    assert_error(adapt_offset_owner(site.pool, 0, NULL), ADAPT_INVALID);
    assert_error(adapt_offset_owner(NULL, 0, &info), ADAPT_INVALID);

    adapt_pool *other;
    adapt_options as_other = {.flags = ADAPT_OPEN_AS_USER, .uid = geteuid() + 1};
    assert_ok(library_attach(site.fs, &as_other, &other, NULL));
    assert_error(adapt_offset_owner(other, 0, &info), ADAPT_DENIED);
    assert_ok(adapt_close(other));
    site_end(&site);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(names_the_file_and_its_flags),
        cmocka_unit_test(answers_for_any_offset_but_not_for_anyone),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}

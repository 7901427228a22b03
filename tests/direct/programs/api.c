/*
 * libadapt's direct files on the mount that is the first argument. The second is 1 if access is to
 * be direct, and 0 if the same calls are to go through the mount.
 */
#include <adapt/file.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/uio.h>
#include <unistd.h>

#include "support.h"

#define SIZE (3 * MIB + 100)

static bool direct;
static adapt_mount *mount;
static adapt_file *file;
static int fd; /* of the same file, through the kernel */
static uint8_t bytes[SIZE], seen[SIZE];

static int open_both(void **state)
{
    (void)state;
    assert_ok(adapt_file_open(mount, "file", O_RDWR | O_CREAT | O_EXCL, 0600, &file));
    assert_ok(fd = open("file", O_RDWR));
    chance_fill(&(uint64_t){1}, bytes, SIZE);
    return 0;
}

static int close_both(void **state)
{
    (void)state;
    return adapt_file_close(file) | close(fd) | unlink("file");
}

static void expect_through_the_mount(size_t size)
{
    struct stat status;
    assert_ok(fstat(fd, &status));
    assert_int_equal(status.st_size, size);
    assert_int_equal(pread(fd, seen, SIZE, 0), size);
    assert_true(memcmp(seen, bytes, size) == 0);
}

static void writes_of_any_size_are_seen_by_both_ways(void **state)
{
    uint64_t size;
    (void)state;
    assert_int_equal(adapt_file_append(file, bytes, 10), 10);
    assert_int_equal(adapt_file_write(file, bytes + 10, SIZE - 20, 10), SIZE - 20);
    expect_through_the_mount(SIZE - 10);
    assert_int_equal(pwrite(fd, bytes + SIZE - 10, 10, SIZE - 10), 10);
    assert_ok(adapt_file_sync(file));
    assert_ok(adapt_file_size(file, &size));
    assert_int_equal(size, SIZE);
    assert_int_equal(adapt_file_read(file, seen, SIZE, 7), SIZE - 7);
    assert_true(memcmp(seen, bytes + 7, SIZE - 7) == 0);
    assert_int_equal(adapt_file_read(file, seen, 1, SIZE), 0);
}

static void appends_to_a_file_that_is_open_twice_follow_each_other(void **state)
{
    static const size_t sizes[] = {1, 4095, 5000, 100, 9000, MIB - 4096, 3, MIB};
    size_t size = 0;
    (void)state;
    for (size_t i = 0; i < COUNT_OF(sizes); i++) {
        assert_ok(posix_fadvise(fd, 0, 0, POSIX_FADV_DONTNEED));
        assert_int_equal(adapt_file_append(file, bytes + size, sizes[i]), sizes[i]);
        size += sizes[i];
        struct iovec piece = {bytes + size, 10};
        assert_int_equal(pwritev2(fd, &piece, 1, 0, RWF_APPEND), 10);
        size += 10;
    }
    expect_through_the_mount(size);
}

static void bad_calls_get_the_errors_of_the_system_calls(void **state)
{
    adapt_file *other;
    adapt_mount *none;
    adapt_message message;
    adapt_region region;
    (void)state;
    assert_int_equal(adapt_mount_open("/dev", &none, &message), -EMEDIUMTYPE);
    assert_non_null(strstr(message.text, "not on an adaptfs mount"));
    assert_int_equal(adapt_file_open(mount, "absent", O_RDONLY, 0, &other), -ENOENT);
    assert_int_equal(adapt_file_open(mount, ".", O_RDONLY, 0, &other), -EISDIR);
    assert_int_equal(adapt_file_open(mount, "/dev/null", O_RDWR, 0, &other), -EXDEV);
    assert_int_equal(adapt_file_open(mount, "file", O_RDWR | O_APPEND, 0, &other), -EINVAL);
    /* A write-back cache takes the bytes, and hears the refusal later. */
    if (direct)
        assert_int_equal(adapt_file_write(file, bytes, 1, 16 * TIB), -EFBIG);
    assert_int_equal(adapt_file_write(file, bytes, 2, UINT64_MAX), -EINVAL);
    assert_int_equal(adapt_file_grow(file, TIB, &region), -ENOSPC);
    assert_int_equal(adapt_file_persist(file, 0, 1), -ERANGE);

    assert_ok(adapt_file_open(mount, "file", O_RDONLY, 0, &other));
    assert_int_equal(adapt_file_append(other, bytes, 1), -EBADF);
    assert_int_equal(adapt_file_grow(other, 1, &region), -EBADF);
    assert_ok(adapt_file_close(other));
}

static void stores_to_a_growing_region_are_seen_once_persisted(void **state)
{
    adapt_region region;
    (void)state;
    assert_ok(adapt_file_map(file, &region));
    assert_null(region.base);
    for (size_t old = 0, size = 100; old < SIZE; old = size, size = MIN(size * 7, SIZE)) {
        assert_ok(adapt_file_grow(file, size, &region));
        assert_int_equal(region.size, size);
        /* The kernel now caches zeros, which must not outlast the stores. */
        assert_int_equal(pread(fd, seen, SIZE, 0), size);
        assert_true(memcmp(region.base, seen, size) == 0 && seen[size - 1] == 0);
        memcpy((uint8_t *)region.base + old, bytes + old, size - old);
        assert_ok(adapt_file_persist(file, old, size - old));
        expect_through_the_mount(size);
    }
}

static void a_region_spans_extents_and_holes_and_keeps_them_in_place(void **state)
{
    adapt_file *reader;
    adapt_region region;
    (void)state;
    for (size_t page = SIZE / 4096; page-- > 0;) {
        if (page % 5 == 0)
            memset(bytes + page * 4096, 0, 4096);
        else
            assert_int_equal(pwrite(fd, bytes + page * 4096, 4096, (off_t)page * 4096), 4096);
    }
    assert_ok(adapt_file_open(mount, "file", O_RDONLY, 0, &reader));
    assert_ok(adapt_file_map(reader, &region));
    assert_int_equal(region.size, SIZE - 100);
    assert_true(memcmp(region.base, bytes, region.size) == 0);
    assert_ok(adapt_file_close(reader));

    assert_ok(adapt_file_map(file, &region));
    chance_fill(&(uint64_t){2}, bytes, MIB);
    assert_int_equal(pwrite(fd, bytes, MIB, 0), MIB);
    assert_true(memcmp(region.base, bytes, region.size) == 0);
    if (direct)
        assert_true(ftruncate(fd, 1) < 0 && errno == ETXTBSY);
    adapt_file_unmap(file);
    assert_ok(ftruncate(fd, 1));
}

static unsigned count_mappings(void)
{
    unsigned lines = 0;
    int maps = open("/proc/self/maps", O_RDONLY);
    for (ssize_t count; (count = read(maps, seen, SIZE)) > 0;) {
        while (count-- > 0)
            lines += seen[count] == '\n';
    }
    close(maps);
    return lines;
}

static void mapping_costs_by_extents_and_not_by_size(void **state)
{
    adapt_region region;
    (void)state;
    unsigned before = count_mappings();
    assert_ok(adapt_file_grow(file, 64 * MIB, &region));
    assert_in_range(count_mappings(), before + 1, before + 8);
}

#define WITH_A_FILE(test) cmocka_unit_test_setup_teardown(test, open_both, close_both)

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        WITH_A_FILE(writes_of_any_size_are_seen_by_both_ways),
        WITH_A_FILE(appends_to_a_file_that_is_open_twice_follow_each_other),
        WITH_A_FILE(bad_calls_get_the_errors_of_the_system_calls),
        WITH_A_FILE(stores_to_a_growing_region_are_seen_once_persisted),
        WITH_A_FILE(a_region_spans_extents_and_holes_and_keeps_them_in_place),
        WITH_A_FILE(mapping_costs_by_extents_and_not_by_size),
    };
    assert_int_equal(argc, 3);
    direct = strcmp(argv[2], "1") == 0;
    assert_ok(chdir(argv[1]));
    assert_ok(adapt_mount_open(".", &mount, NULL));
    assert_int_equal(adapt_mount_is_direct(mount), direct);
    int failures = cmocka_run_group_tests(tests, NULL, NULL);
    adapt_mount_close(mount);
    return failures;
}

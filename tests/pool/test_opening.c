#include "support.h"

#include <fcntl.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

static const struct pool_options OWN = {0};
static const struct pool_options INSPECT = {.inspect = true};

static const char *closed_pool(void)
{
    struct store store;
    const char *path = scratch_store(&store, POOL_MEMORY, POOL_SIZE_MIN, NULL);
    assert_ok(store_close(&store));
    return path;
}

static void poke(const char *path, uint64_t at, const void *bytes, size_t size)
{
    int fd = open(path, O_WRONLY | O_CREAT, 0600);
    assert_int_equal(pwrite(fd, bytes, size, (off_t)at), size);
    close(fd);
}

static void assert_refused(const char *path, const struct pool_options *options, int code,
                           const char *words)
{
    struct pool *pool = NULL;
    struct error error;
    assert_int_equal(pool_open(path, options, &pool, &error), code);
    if (!strstr(error.text, words))
        fail_msg("%s", error.text);
}

static void the_layout_is_pinned(void **state)
{
    (void)state;
    assert_int_equal(offsetof(struct pool_super, version), 16);
    assert_int_equal(offsetof(struct pool_super, incompat), 40);
    assert_int_equal(offsetof(struct pool_super, size), 56);
    assert_int_equal(offsetof(struct pool_super, seed), 80);
    assert_int_equal(offsetof(struct pool_super, label), 112);
    /* XXH3 of no bytes, from its specification. */
    assert_int_equal(hash_bytes("", 0, 0), 0x2d06800538d394c2);
    assert_int_equal(word_encode(OFF(8192), 1), 0xf20a000000000001);
    assert_int_equal(unit_seal(1, OFF(4096), "....adaptfs", 12), 0x25c1c8a8);
}

static void a_twin_stands_in_for_a_damaged_superblock(void **state)
{
    (void)state;
    for (unsigned twin = 0; twin < 2; twin++) {
        const char *path = closed_pool();
        struct pool *pool = NULL;
        struct report report = {0};
        poke(path, twin * POOL_TWIN_DISTANCE + 60, "x", 1);
        assert_ok(pool_open(path, &OWN, &pool, NULL));
        assert_int_equal(pool_size(pool), POOL_SIZE_MIN);
        pool_check(pool, &report);
        assert_int_equal(report.problems, 1);
        assert_ok(pool_publish(pool));
        pool_check(pool, &report);
        assert_int_equal(report.problems, 1);
        pool_close(pool);

        poke(path, 60, "x", 1);
        poke(path, POOL_TWIN_DISTANCE + 60, "x", 1);
        assert_refused(path, &OWN, -EUCLEAN, "both superblocks");
    }
}

static void flags_decide_what_is_allowed(void **state)
{
    (void)state;
    const char *path = closed_pool();
    struct pool *pool = NULL;
    assert_ok(pool_open(path, &OWN, &pool, NULL));
    pool->super.compat = 1 << 9;
    assert_ok(pool_publish(pool));
    pool_close(pool);

    assert_ok(pool_open(path, &OWN, &pool, NULL));
    assert_int_equal(pool->super.compat, 1 << 9);
    pool->super.ro_compat = 1 << 9;
    assert_ok(pool_publish(pool));
    pool_close(pool);
    assert_refused(path, &OWN, -EROFS, "0x200");
    assert_ok(pool_open(path, &INSPECT, &pool, NULL));
    pool_close(pool);
}

static void one_process_owns_a_pool_and_many_inspect_it(void **state)
{
    (void)state;
    const char *path = closed_pool();
    struct pool *pools[2];
    assert_ok(pool_open(path, &INSPECT, &pools[0], NULL));
    assert_ok(pool_open(path, &INSPECT, &pools[1], NULL));
    pool_close(pools[1]);
    assert_refused(path, &OWN, -EBUSY, "in use");
    pool_close(pools[0]);
}

static void a_short_pool_is_refused(void **state)
{
    (void)state;
    const char *path = closed_pool();
    assert_ok(truncate(path, 20 * MIB));
    assert_refused(path, &OWN, -EUCLEAN, "cut short");
}

static void a_sparse_copy_gets_its_space_back(void **state)
{
    (void)state;
    const char *path = closed_pool();
    struct pool *pool = NULL;
    struct stat status;
    assert_ok(truncate(path, 4 * MIB));
    assert_ok(truncate(path, POOL_SIZE_MIN));
    assert_ok(pool_open(path, &OWN, &pool, NULL));
    assert_ok(stat(path, &status));
    assert_true((uint64_t)status.st_blocks * 512 >= POOL_SIZE_MIN);
    pool_close(pool);
}

static void nothing_overwrites_what_is_not_a_pool(void **state)
{
    (void)state;
    const char *path = scratch_path(POOL_MEMORY);
    struct pool *pool = NULL;
    struct stat status;
    struct pool_recipe recipe = {.size = POOL_SIZE_MIN, .force = true};
    poke(path, MIB, "thesis", 6);
    assert_int_equal(pool_create(path, &recipe, &OWN, &pool, NULL), -EEXIST);
    assert_refused(path, &OWN, -EMEDIUMTYPE, "not an adaptfs pool");
    assert_ok(stat(path, &status));
    assert_int_equal(status.st_size, MIB + 6);
}

static void an_unfinished_pool_is_removed(void **state)
{
    (void)state;
    const char *path = scratch_path(POOL_MEMORY);
    struct pool *pool = NULL;
    assert_ok(pool_create(path, &(struct pool_recipe){.size = POOL_SIZE_MIN}, &OWN, &pool, NULL));
    pool_close(pool);
    assert_int_equal(access(path, F_OK), -1);
    assert_int_equal(
        pool_create(path, &(struct pool_recipe){.size = POOL_SIZE_MAX}, &OWN, &pool, NULL),
        -ENOSPC);
    assert_int_equal(access(path, F_OK), -1);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(the_layout_is_pinned),
        cmocka_unit_test(a_twin_stands_in_for_a_damaged_superblock),
        cmocka_unit_test(flags_decide_what_is_allowed),
        cmocka_unit_test(one_process_owns_a_pool_and_many_inspect_it),
        cmocka_unit_test(a_short_pool_is_refused),
        cmocka_unit_test(a_sparse_copy_gets_its_space_back),
        cmocka_unit_test(nothing_overwrites_what_is_not_a_pool),
        cmocka_unit_test(an_unfinished_pool_is_removed),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}

/* Finding the memory limit, in trees of files laid out as each version of cgroups lays them out. */
#include <limits.h>
#include <stdio.h>
#include <string.h>

#include "cache.h"
#include "support.h"

static const char *root;

static void put(const char *name, const char *format, ...)
{
    char path[PATH_MAX];
    snprintf(path, sizeof(path), "%s/%s", root, name);
    for (char *slash = path; (slash = strchr(slash + 1, '/'));) {
        *slash = '\0';
        mkdir(path, 0700);
        *slash = '/';
    }
    FILE *file = fopen(path, "w");
    assert_non_null(file);
    va_list arguments;
    va_start(arguments, format);
    vfprintf(file, format, arguments);
    va_end(arguments);
    fclose(file);
}

/* 8 GiB, of which 1 GiB is neither free nor files' pages. */
static int make_machine(void **state)
{
    (void)state;
    root = scratch_path(POOL_MEMORY);
    put("meminfo", "MemTotal:  8388608 kB\nMemFree:  4194304 kB\nActive:  9 kB\n"
                   "Active(file):  1048576 kB\nInactive(file):  2097152 kB\n");
    return 0;
}

static void expect_room(uint64_t limit, uint64_t taken)
{
    struct memory_gauge *gauge;
    assert_ok(memory_gauge_open(root, &gauge));
    struct memory_room room = memory_gauge_read(gauge);
    memory_gauge_close(gauge);
    assert_int_equal(room.limit, limit);
    assert_int_equal(room.taken, taken);
}

static void without_a_cgroup_the_machine_is_the_limit(void **state)
{
    (void)state;
    expect_room(8 * GIB, GIB);
    put("self/cgroup", "nonsense\n0::/gone\n");
    put("self/mountinfo", "short - line\n - \n1 2 0:1 / %s/cg rw - cgroup2 none rw\n", root);
    expect_room(8 * GIB, GIB);
}

static void version_2_takes_the_ancestor_with_least_room(void **state)
{
    (void)state;
    put("self/cgroup", "0::/slice/a unit\n");
    put("self/mountinfo", "1 2 0:1 / %s/c\\040g rw shared:9 - cgroup2 cgroup2 rw\n", root);
    put("c g/slice/a unit/memory.max", "max\n");
    put("c g/slice/a unit/memory.high", "max\n");
    put("c g/slice/a unit/memory.current", "700\n");
    put("c g/slice/a unit/memory.stat", "anon 1\ninactive_file 400\nactive_file 200\n");
    expect_room(8 * GIB, GIB);
    put("c g/slice/a unit/memory.max", "2000\n");
    expect_room(2000, 100);
    put("c g/slice/a unit/memory.high", "1000\n");
    expect_room(1000, 100);
    put("c g/slice/memory.max", "5000\n");
    put("c g/slice/memory.current", "4900\n");
    put("c g/slice/memory.stat", "inactive_file 400\nactive_file 200\n");
    expect_room(5000, 4300);
}

static void version_1_is_found_beside_version_2_and_in_a_container(void **state)
{
    (void)state;
    put("self/cgroup", "5:cpu:/other\n4:blkio,memory:/box/job\n0::/\n");
    put("self/mountinfo",
        "1 2 0:1 / %s/unified rw - cgroup2 cgroup2 rw\n"
        "1 2 0:2 / %s/cpu rw - cgroup cgroup rw,cpu\n"
        "1 2 0:3 /bo %s/wrong rw - cgroup cgroup rw,blkio,memory\n"
        "1 2 0:3 /box %s/memory rw - cgroup cgroup rw,blkio,memory\n",
        root, root, root, root);
    put("unified/memory.max", "1\n");
    put("memory/memory.limit_in_bytes", "9223372036854771712\n");
    put("memory/memory.usage_in_bytes", "900\n");
    put("memory/memory.stat", "active_file 1\nhierarchical_memory_limit 3000\n"
                              "total_inactive_file 300\ntotal_active_file 100\n");
    expect_room(3000, 500);
    put("memory/job/memory.limit_in_bytes", "1000\n");
    put("memory/job/memory.usage_in_bytes", "50\n");
    expect_room(1000, 50);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_setup(without_a_cgroup_the_machine_is_the_limit, make_machine),
        cmocka_unit_test_setup(version_2_takes_the_ancestor_with_least_room, make_machine),
        cmocka_unit_test_setup(version_1_is_found_beside_version_2_and_in_a_container,
                               make_machine),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}

#include "fixture.h"

#include "check.h"

const struct fs_caller superuser = {0};

static struct timespec tick(void *context)
{
    struct fixture *fixture = context;
    int64_t ticks = __atomic_add_fetch(&fixture->ticks, 1, __ATOMIC_RELAXED);
    return (struct timespec){FIXTURE_EPOCH + ticks, 1};
}

static void open_fs(struct fixture *fixture)
{
    struct error error;
    if (fs_open(fixture->pool, &fixture->options, &fixture->fs, &error) < 0)
        fail_msg("%s", error.text);
}

struct fixture *fixture_open(enum pool_medium medium, uint64_t size,
                             const struct fs_options *options)
{
    struct fixture *fixture = calloc(1, sizeof(*fixture));
    struct error error;
    assert_non_null(fixture);
    if (options)
        fixture->options = *options;
    fixture->options.clock = tick;
    fixture->options.clock_context = fixture;
    fixture->options.graph.seed = 1;
    fixture->pool = scratch_path(medium);
    if (fs_create_pool(fixture->pool, &(struct pool_recipe){.size = size, .seed = 1},
                       &fixture->options, &error) < 0)
        fail_msg("%s", error.text);
    open_fs(fixture);
    fixture->free_at_start = free_bytes(fixture->fs);
    return fixture;
}

uint64_t fixture_seed(void)
{
    const char *seed = getenv("ADAPT_SEED");
    return seed ? strtoull(seed, NULL, 0) : 1;
}

static void check_closed(struct fixture *fixture)
{
    struct report report = printing_report();
    struct error error;
    if (check_pool(fixture->pool, &report, NULL, &error) < 0)
        fail_msg("%s", error.text);
    assert_int_equal(report.problems, 0);
}

void fixture_check(struct fixture *fixture)
{
    struct report report = printing_report();
    assert_int_equal(check_fs(fixture->fs, &report, NULL), 0);
    assert_int_equal(report.problems, 0);
}

void fixture_reopen(struct fixture *fixture, bool killed)
{
    if (killed)
        fs_drop(fixture->fs);
    else
        assert_int_equal(fs_close(fixture->fs), 0);
    check_closed(fixture);
    open_fs(fixture);
}

void fixture_close(struct fixture *fixture)
{
    assert_int_equal(fs_close(fixture->fs), 0);
    check_closed(fixture);
    unlink(fixture->pool);
    free(fixture);
}

struct removal {
    struct fs *fs;
    snode_id directory;
};

static int remove_entry(void *context, const struct fs_entry *entry)
{
    const struct removal *removal = context;
    struct fs *fs = removal->fs;
    if (entry->type != S_IFDIR)
        return fs_unlink(fs, removal->directory, entry->name);
    TRY(fs_list(fs, entry->inode, FS_AFTER_DOTS, remove_entry,
                &(struct removal){fs, entry->inode}));
    return fs_rmdir(fs, removal->directory, entry->name);
}

void fixture_empty(struct fixture *fixture)
{
    struct removal removal = {fixture->fs, FS_ROOT};
    assert_int_equal(fs_list(fixture->fs, FS_ROOT, FS_AFTER_DOTS, remove_entry, &removal), 0);
    fixture_reopen(fixture, false);
    assert_in_range(free_bytes(fixture->fs), fixture->free_at_start - 64 * KIB,
                    fixture->free_at_start);
}

int fixture_setup_counting(void **state)
{
    *state = fixture_open(POOL_MEMORY, POOL_SIZE_MIN, &(struct fs_options){.count_holds = true});
    return 0;
}

int fixture_setup(void **state)
{
    *state = fixture_open(POOL_MEMORY, POOL_SIZE_MIN, NULL);
    return 0;
}

int fixture_teardown(void **state)
{
    fixture_close(*state);
    return 0;
}

snode_id make(struct fs *fs, snode_id directory, const char *name, uint32_t mode)
{
    struct fs_new what = {.mode = mode, .target = "target"};
    struct fs_attr attr;
    assert_int_equal(fs_make(fs, &superuser, directory, name, &what, &attr), 0);
    return attr.inode;
}

struct fs_attr attr_of(struct fs *fs, snode_id inode)
{
    struct fs_attr attr;
    assert_int_equal(fs_getattr(fs, inode, &attr), 0);
    return attr;
}

uint64_t free_bytes(struct fs *fs)
{
    struct statvfs space;
    assert_int_equal(fs_statfs(fs, &space), 0);
    return space.f_bfree * space.f_frsize;
}

void write_pattern(struct fs *fs, snode_id file, uint64_t offset, size_t size)
{
    char *bytes = malloc(size);
    assert_non_null(bytes);
    memset(bytes, 'p', size);
    assert_int_equal(fs_write(fs, &superuser, file, offset, bytes, size, 0), size);
    free(bytes);
}

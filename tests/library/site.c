#include "site.h"

#include <unistd.h>

#include "check.h"

bool site_is_mounted(void)
{
    return getenv("ADAPT_TEST_MOUNT") != NULL;
}

static void site_open(struct site *site)
{
    if (site_is_mounted()) {
        assert_ok(adapt_open(site->path, NULL, &site->pool, NULL));
        return;
    }
    site->options.graph.seed++;
    assert_ok(fs_open(site->path, &site->options, &site->fs, NULL));
    assert_ok(library_attach(site->fs, NULL, &site->pool, NULL));
}

void site_start(struct site *site, enum pool_medium medium, uint64_t size,
                const struct fs_options *options)
{
    *site = (struct site){.path = getenv("ADAPT_TEST_MOUNT")};
    if (options)
        site->options = *options;
    if (!site_is_mounted()) {
        site->path = scratch_path(medium);
        assert_ok(fs_create_pool(site->path, &(struct pool_recipe){.size = size, .seed = 1},
                                 &site->options, NULL));
    }
    site_open(site);
}

void site_reopen(struct site *site)
{
    assert_ok(adapt_close(site->pool));
    if (site->fs)
        fs_drop(site->fs);
    site_open(site);
}

void site_check(struct site *site)
{
    struct report report = printing_report();
    if (site->fs)
        assert_ok(check_fs(site->fs, &report, NULL));
    assert_int_equal(report.problems, 0);
}

static int delete_roots(adapt_txn *txn, void *context)
{
    (void)context;
    adapt_edges *roots;
    adapt_edge root;
    int result = adapt_roots_open(&roots);
    while (result == 0 && (result = adapt_edges_next(txn, roots, &root)) > 0) {
        char name[ADAPT_NAME_MAX + 1] = "";
        result = adapt_root_delete(txn, memcpy(name, root.label.key.data, root.label.key.size));
    }
    adapt_edges_close(roots);
    return result;
}

void site_end(struct site *site)
{
    if (!site->fs)
        assert_ok(adapt_run(site->pool, ADAPT_WRITE, delete_roots, NULL));
    assert_ok(adapt_close(site->pool));
    site_check(site);
    if (site->fs) {
        assert_ok(fs_close(site->fs));
        unlink(site->path);
    }
}

uint64_t site_used(struct site *site)
{
    adapt_pool_info info;
    assert_ok(journal_reclaim(site->fs->store.journal));
    assert_ok(adapt_pool_stat(site->pool, &info));
    return info.used;
}

adapt_txn *begin(adapt_pool *pool, unsigned flags)
{
    adapt_txn *txn = NULL;
    assert_ok(adapt_begin(pool, flags, &txn));
    return txn;
}

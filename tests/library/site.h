/* Where a test of the library runs: in a scratch pool, or on the mount that ADAPT_TEST_MOUNT names.
 */
#ifndef ADAPT_TESTS_LIBRARY_SITE_H
#define ADAPT_TESTS_LIBRARY_SITE_H

#include <adapt/btree.h>
#include <adapt/kv.h>
#include <stdlib.h>
#include <string.h>

#include "library.h"
#include "support.h"

#define assert_error(call, error) assert_string_equal(adapt_error_name(call), #error)

struct site {
    adapt_pool *pool;
    struct fs *fs; /* NULL on a mount */
    const char *path;
    struct fs_options options;
};

bool site_is_mounted(void);
/* `options` may be NULL. A mount has the size and the options that it has. */
void site_start(struct site *site, enum pool_medium medium, uint64_t size,
                const struct fs_options *options);
/* As after a killed process. */
void site_reopen(struct site *site);
void site_check(struct site *site);
/* Checks and removes a scratch pool, or frees the names of the roots on the mount. */
void site_end(struct site *site);

/* In whole pages, once all that was freed has been released. */
uint64_t site_used(struct site *site);

adapt_txn *begin(adapt_pool *pool, unsigned flags);

#endif

/* A file system in a scratch pool, with a clock that ticks a second each time it is read. */
#ifndef ADAPT_TEST_FS_FIXTURE_H
#define ADAPT_TEST_FS_FIXTURE_H

#include <stdlib.h>
#include <unistd.h>

#include "fs.h"
#include "support.h"

#define FIXTURE_EPOCH 1500000000

struct fixture {
    struct fs *fs;
    struct fs_options options; /* for the next opening */
    const char *pool;
    int64_t ticks;
    uint64_t free_at_start;
};

extern const struct fs_caller superuser;

/* `options` may be NULL. */
struct fixture *fixture_open(enum pool_medium medium, uint64_t size,
                             const struct fs_options *options);
/* Runs the checker first. */
void fixture_close(struct fixture *fixture);
void fixture_check(struct fixture *fixture);
/* Closes or drops the file system, checks the pool as it was left, and opens it again. */
void fixture_reopen(struct fixture *fixture, bool killed);
/* Removes everything, and expects all space back. */
void fixture_empty(struct fixture *fixture);

/* The value of ADAPT_SEED, or 1. */
uint64_t fixture_seed(void);

/* For cmocka: a small `memory` pool that counts holds, and one that does not. */
int fixture_setup_counting(void **state);
int fixture_setup(void **state);
int fixture_teardown(void **state);
#define FIXTURE_TEST(test) cmocka_unit_test_setup_teardown(test, fixture_setup, fixture_teardown)

/* These fail the test if the call fails. */
snode_id make(struct fs *fs, snode_id directory, const char *name, uint32_t mode);
struct fs_attr attr_of(struct fs *fs, snode_id inode);
uint64_t free_bytes(struct fs *fs);
void write_pattern(struct fs *fs, snode_id file, uint64_t offset, size_t size);

#endif

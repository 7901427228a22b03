/* What all of the C tests share: cmocka, scratch pools and seeded chance. */
#ifndef ADAPT_TEST_SUPPORT_H
#define ADAPT_TEST_SUPPORT_H

#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include "alloc.h"

/* Fails with the errno's name unless the call gives 0 or more. */
#define assert_ok(call) support_assert_ok((call), #call, __FILE__, __LINE__)
void support_assert_ok(long long result, const char *call, const char *file, int line);

/*
 * The path of a file that does not exist yet, in a scratch folder on tmpfs (POOL_MEMORY) or on a
 * disk (POOL_FILE). The folders and the string go when the process exits.
 */
const char *scratch_path(enum pool_medium medium);

/* A new, published store with a fixed seed. `options` may be NULL. Returns the pool's path. */
const char *scratch_store(struct store *store, enum pool_medium medium, uint64_t size,
                          const struct store_options *options);
void scratch_open(struct store *store, const char *path, const struct store_options *options);

/* A report that prints its findings. */
struct report printing_report(void);

/* Whether ADAPT_LONG=1 or CI=true asks for longer forms. */
bool test_is_long(void);
bool test_is_ci(void);

/* A repeatable stream of numbers; any value is a good start for `state`. */
static inline uint64_t chance(uint64_t *state)
{
    return hash_mix(*state += 0x9e3779b97f4a7c15U);
}

static inline uint64_t chance_below(uint64_t *state, uint64_t limit)
{
    return chance(state) % limit;
}

void chance_fill(uint64_t *state, void *out, size_t size);

#endif

/* Overwriting bytes so that they are gone from the medium, and not only from its caches. */
#include "pool_private.h"

#include <string.h>

#define BLOCK_WORDS (64 * KIB / sizeof(uint64_t))

/* The bytes need not be secret, only unrelated to the old ones and to those of the other passes. */
static void make_noise(uint64_t seed, pool_off at, uint64_t *words, uint64_t length)
{
    for (uint64_t i = 0; i < divide_up(length, sizeof *words); i++)
        words[i] = hash_mix(seed + at.v + i * sizeof *words);
}

int pool_scramble(const struct pool_pass *pass, pool_off at, uint64_t length)
{
    struct pool *pool = pass->pool;
    uint64_t block[BLOCK_WORDS];
    while (length > 0) {
        uint64_t size = MIN(length, sizeof block);
        make_noise(pass->seed, at, block, size);
        if (size < POOL_PAGE) {
            /* Less than a page is not worth a system call on `file`. */
            copy_racy(pool->data + at.v, block, size);
            pool_flush(pool, at, size);
        } else {
            TRY(pool_write(pool, at, block, size));
        }
        at = off_add(at, size);
        length -= size;
    }
    return 0;
}

/* A simulator must be able to repeat a run. */
static uint64_t new_seed(const struct pool *pool)
{
    uint64_t seed = pool->super.seed;
    if (!pool->options.simulator && random_bytes(&seed, sizeof seed) < 0)
        seed ^= monotonic_ns();
    return seed;
}

int pool_wipe(struct pool *pool, pool_pass_fn *cover, void *context)
{
    if (pool->options.inspect)
        return 0;
    struct pool_pass pass = {pool, new_seed(pool)};
    for (unsigned done = 0; done < POOL_WIPE_PASSES; done++) {
        pass.seed = hash_mix(pass.seed + 1);
        TRY(cover(&pass, context));
        /* A crash here leaves any mixture of this pass and the bytes before it. */
        TRY(pool_barrier(pool, POINT_WIPE));
    }
    return 0;
}

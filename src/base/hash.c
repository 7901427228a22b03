/* Hashes and random bytes. */
#include "base.h"

#include <sys/random.h>

/* Most inputs are under 200 bytes, where the call into the shared library would cost the most. */
#ifndef __clang_analyzer__
#define XXH_INLINE_ALL
#endif
#include <xxhash.h>

/* From here on, vector instructions chosen at run time repay the call. The result is the same. */
#define DISPATCH_FROM 256U

#ifdef HAVE_XXH_DISPATCH
/* Its header cannot be combined with XXH_INLINE_ALL. */
uint64_t XXH3_64bits_withSeed_dispatch(const void *bytes, size_t length, uint64_t seed);
#endif

uint64_t hash_bytes(const void *bytes, size_t length, uint64_t seed)
{
#ifdef HAVE_XXH_DISPATCH
    if (length >= DISPATCH_FROM)
        return XXH3_64bits_withSeed_dispatch(bytes, length, seed);
#endif
    return XXH3_64bits_withSeed(bytes, length, seed);
}

int random_bytes(void *out, size_t length)
{
    char *next = out;
    while (length > 0) {
        ssize_t got = getrandom(next, length, 0);
        if (got < 0 && errno != EINTR)
            return -errno;
        if (got > 0) {
            next += got;
            length -= (size_t)got;
        }
    }
    return 0;
}

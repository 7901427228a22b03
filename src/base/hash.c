/* Hashes and random bytes. */
#include "base.h"

#include <sys/random.h>

/* Most inputs are under 200 bytes, where the call into the shared library would cost the most. */
#ifndef __clang_analyzer__
#define XXH_INLINE_ALL
#endif
#include <xxhash.h>

uint64_t hash_bytes(const void *bytes, size_t length, uint64_t seed)
{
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

/* A driver that meets an error has no figure to give, so it stops. */
#ifndef ADAPT_BENCH_CHECKED_H
#define ADAPT_BENCH_CHECKED_H

#include <err.h>
#include <stdint.h>
#include <sys/types.h>

static inline long checked(long result, const char *what)
{
    if (result < 0)
        err(1, "%s", what);
    return result;
}

static inline void whole(ssize_t result, uint64_t size, const char *what)
{
    if ((uint64_t)checked(result, what) != size)
        errx(1, "%s: %zd bytes in place of %llu", what, result, (unsigned long long)size);
}

#endif

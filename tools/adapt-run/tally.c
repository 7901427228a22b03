/* --stats: what share of the calls went direct, and why the rest did not. */
#include <inttypes.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

#include "run.h"

static const char *const KINDS[TALLY_KINDS] = {"reads", "writes", "stats"};

static const char *const REASONS[ROUTES] = {
    [ROUTE_NOT_BUSY] = "before the file or the process had proved busy",
    [ROUTE_CONTESTED] = "because the file was also being used by other calls or processes",
    [ROUTE_NO_ACCESS] = "because this user may not write to the pool's file, or did not mount it",
    [ROUTE_NOT_OFFERED] = "because the mount does not offer that (see adapt-run(1))",
    [ROUTE_SPECIAL_FILE] =
        "because the file is setuid, pinned or has chattr flags, or by ulimit -f",
    [ROUTE_MAPPED] = "because the process has also mapped the file",
    [ROUTE_SHARED] = "because the file had to grow while it may have been open elsewhere",
    [ROUTE_NO_ROOM] = "because the pool is nearly full",
    [ROUTE_UNUSUAL] = "because only the kernel could be sure of the answer",
};

int tally_share(struct tally **out, struct error *error)
{
    char path[64];
    struct tally *tally = MAP_FAILED;
    int fd = memfd_create("adapt-run", MFD_CLOEXEC);
    if (fd >= 0 && ftruncate(fd, sizeof(*tally)) == 0)
        tally = mmap(NULL, sizeof(*tally), PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
    /* By path, so that the program has no descriptor that it would not have otherwise. */
    (void)snprintf(path, sizeof(path), "/proc/%d/fd/%d", getpid(), fd);
    if (tally == MAP_FAILED || setenv(PRELOAD_TALLY_VARIABLE, path, 1) < 0)
        return error_set(error, -errno, "cannot make the counters for --stats: %m");
    tally->magic = TALLY_MAGIC;
    *out = tally;
    return 0;
}

static uint64_t sum(const uint64_t counts[static ROUTES])
{
    uint64_t total = 0;
    for (unsigned route = 0; route < ROUTES; route++)
        total += counts[route];
    return total;
}

static void print_kind(const struct tally *tally, enum tally_kind kind, FILE *stream)
{
    const uint64_t *calls = tally->calls[kind];
    /* Rounded down, so that 100% means all. */
    uint64_t permille = calls[ROUTE_DIRECT] * 1000 / sum(calls);
    (void)fprintf(
        stream, "adapt-run: %s: %" PRIu64 " of %" PRIu64 " went direct (%" PRIu64 ".%" PRIu64 "%%)",
        KINDS[kind], calls[ROUTE_DIRECT], sum(calls), permille / 10, permille % 10);
    if (kind != TALLY_STAT)
        (void)fprintf(stream, ", with %s of %s", SIZE_TEXT(tally->bytes[kind][ROUTE_DIRECT]),
                      SIZE_TEXT(sum(tally->bytes[kind])));
    (void)fputc('\n', stream);
    for (unsigned route = ROUTE_DIRECT + 1; route < ROUTES; route++) {
        if (calls[route])
            (void)fprintf(stream, "adapt-run:   %" PRIu64 " went through the kernel %s\n",
                          calls[route], REASONS[route]);
    }
}

void tally_print(const struct tally *shared, FILE *stream)
{
    /* Processes that the program left behind may still be counting. */
    struct tally tally = *shared;
    bool any = false;
    for (unsigned kind = 0; kind < TALLY_KINDS; kind++) {
        if (sum(tally.calls[kind]) == 0)
            continue;
        print_kind(&tally, kind, stream);
        any = true;
    }
    if (!any)
        (void)fputs("adapt-run: saw no read, write or stat on an adaptfs mount; stdio, mmap and "
                    "static programs use the mount unseen\n",
                    stream);
}

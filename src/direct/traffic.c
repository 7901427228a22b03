/*
 * Counting the bytes that clients move. Most of their calls never reach the owner, and a client may
 * be killed at any moment, so they count in memory that the owner shares with them.
 */
#include <fcntl.h>
#include <sched.h>
#include <sys/mman.h>
#include <unistd.h>

#include "direct.h"

struct direct_traffic *direct_traffic_map(int fd)
{
    void *traffic =
        mmap(NULL, sizeof(struct direct_traffic), PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
    return traffic == MAP_FAILED ? NULL : traffic;
}

void direct_traffic_unmap(struct direct_traffic *traffic)
{
    if (traffic)
        munmap(traffic, sizeof(*traffic));
}

int direct_traffic_create(struct direct_traffic **out)
{
    int fd = memfd_create("adaptfs-traffic", MFD_CLOEXEC | MFD_ALLOW_SEALING);
    if (fd < 0)
        return -errno;
    /* A client that cut the file short would give the owner SIGBUS. */
    if (ftruncate(fd, sizeof(**out)) == 0 &&
        fcntl(fd, F_ADD_SEALS, F_SEAL_SHRINK | F_SEAL_GROW | F_SEAL_SEAL) == 0 &&
        (*out = direct_traffic_map(fd)))
        return fd;
    int result = -errno;
    close(fd);
    return result;
}

ssize_t direct_traffic_count(struct direct_traffic *traffic, enum traffic_way way, ssize_t result)
{
    if (traffic && result > 0)
        __atomic_fetch_add(&traffic->lines[(unsigned)sched_getcpu() % TRAFFIC_LINES].bytes[way],
                           (uint64_t)result, __ATOMIC_RELAXED);
    return result;
}

uint64_t direct_traffic_sum(const struct direct_traffic *traffic, enum traffic_way way)
{
    uint64_t sum = 0;
    for (unsigned line = 0; traffic && line < TRAFFIC_LINES; line++)
        sum += __atomic_load_n(&traffic->lines[line].bytes[way], __ATOMIC_RELAXED);
    return sum;
}

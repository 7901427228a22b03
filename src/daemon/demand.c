/* How many workers the callers can keep busy, and whether the machine can afford their polling. */
#include <fcntl.h>
#include <linux/fuse.h>
#include <poll.h>
#include <sched.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "workers.h"

#define WINDOW_NS 2000000
#define BULK_BYTES (128 * KIB)

void demand_init(struct demand *demand, bool poll_off)
{
    cpu_set_t allowed;
    unsigned online = (unsigned)MAX(sysconf(_SC_NPROCESSORS_ONLN), 1);
    bool known = sched_getaffinity(0, sizeof(allowed), &allowed) == 0;

    *demand = (struct demand){.processors = known ? (unsigned)CPU_COUNT(&allowed) : online,
                              .online = online,
                              .load_fd = open("/proc/loadavg", O_RDONLY | O_CLOEXEC),
                              .poll_off = poll_off,
                              .wanted = 1};
}

void demand_free(struct demand *demand)
{
    if (demand->load_fd >= 0)
        close(demand->load_fd);
}

/*
 * Read-ahead and write-back come several at a time from one caller, and callers outside the
 * daemon's PID namespace have no ID. For those, only the queue shows the demand.
 */
static bool hides_its_callers(const struct fuse_in_header *header)
{
    const struct fuse_read_in *read = (const void *)(header + 1);

    if (header->opcode == FUSE_READ || header->opcode == FUSE_WRITE)
        return header->pid == 0 || read->size >= BULK_BYTES;
    return header->pid == 0 && header->opcode == FUSE_LOOKUP;
}
static_assert(offsetof(struct fuse_read_in, size) == offsetof(struct fuse_write_in, size),
              "READ and WRITE keep their sizes in one place");

void demand_note(struct demand *demand, const struct request *request)
{
    const struct fuse_in_header *header = request->bytes;
    uint64_t bit = (uint64_t)(header->pid != 0) << (header->pid % 64);
    struct pollfd queue = {.fd = request->fd, .events = POLLIN};

    if (bit & ~ATOMIC_GET(demand->callers))
        __atomic_fetch_or(&demand->callers, bit, __ATOMIC_RELAXED);
    if (hides_its_callers(header) && !ATOMIC_GET(demand->backlog) && poll(&queue, 1, 0) > 0)
        ATOMIC_SET(demand->backlog, true);
}

/* The fourth field of /proc/loadavg counts the threads that want a processor at this instant. */
static bool machine_is_full(const struct demand *demand)
{
    char text[96];
    ssize_t length = pread(demand->load_fd, text, sizeof(text) - 1, 0);

    text[MAX(length, 0)] = '\0';
    const char *slash = strchr(text, '/');
    const char *field = slash ? memrchr(text, ' ', (size_t)(slash - text)) : NULL;
    return field && strtoul(field, NULL, 10) > demand->online;
}

bool demand_review(struct demand *demand, uint64_t now)
{
    uint64_t began = ATOMIC_GET(demand->window_began_ns);

    if (now < began + WINDOW_NS ||
        !__atomic_compare_exchange_n(&demand->window_began_ns, &began, now, false, __ATOMIC_RELAXED,
                                     __ATOMIC_RELAXED))
        return false;

    uint64_t callers = __atomic_exchange_n(&demand->callers, 0, __ATOMIC_RELAXED);
    unsigned wanted = MAX((unsigned)__builtin_popcountll(callers), 1);
    if (__atomic_exchange_n(&demand->backlog, false, __ATOMIC_RELAXED))
        wanted = MAX(wanted, ATOMIC_GET(demand->wanted) + 1);
    ATOMIC_SET(demand->wanted, MIN(wanted, demand->processors));
    /* Polling pays only while each caller and each worker can have a processor to itself. */
    ATOMIC_SET(demand->may_poll,
               !demand->poll_off && 2 * wanted <= demand->processors && !machine_is_full(demand));
    return true;
}

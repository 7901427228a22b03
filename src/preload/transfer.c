/* Reads and writes: under a lease if there is one, and otherwise counted and passed on. */
#include "shim.h"

/* A descriptor is looked at after this many calls, of which a large one counts as several. */
#define CALLS_TO_IDENTIFY 16U
#define BYTES_PER_CALL (256 * KIB)

/* What a lease saves: a request to the daemon, or the way into the kernel's cache. */
#define REQUEST_NS 20000U
#define CACHED_CALL_NS 400U
/* The first reads are timed, to tell which of the two they cost. */
#define TIMED_READS 64U
/* The first lease of a process must also pay for the session. */
#define UNCONNECTED_REQUEST_DIVISOR 2U
#define UNCONNECTED_CACHED_DIVISOR 20U

#define TRANSFER_MAX ((uint64_t)0x7ffff000)

struct attempt {
    const struct transfer *transfer;
    struct descriptor *descriptor;
    struct open_file *file;
    int flags;
    uint64_t length;
    enum route route;
    ssize_t result;
    off_t claimed; /* where the descriptor's offset was before it was moved on; or AT_POSITION */
};

static uint64_t total_length(const struct transfer *transfer)
{
    uint64_t length = 0;
    for (int i = 0; i < transfer->count; i++)
        length += MIN(transfer->pieces[i].iov_len, TRANSFER_MAX + 1);
    return length;
}

/* Whatever the kernel would refuse, or treat specially, is left to it. */
static bool is_ordinary(const struct attempt *attempt)
{
    const struct transfer *transfer = attempt->transfer;
    int mode = attempt->flags & O_ACCMODE;
    if (mode != O_RDWR && mode != (transfer->writes ? O_WRONLY : O_RDONLY))
        return false;
    for (int i = 0; i < transfer->count; i++) {
        if (!transfer->pieces[i].iov_base && transfer->pieces[i].iov_len)
            return false;
    }
    return attempt->length > 0 && transfer->offset <= (off_t)DATA_SIZE_MAX &&
           attempt->length <= (transfer->writes ? LOG_WRITE_MAX : TRANSFER_MAX);
}

static bool costs_a_request(const struct attempt *attempt)
{
    return attempt->transfer->writes || LOAD(attempt->descriptor->reads_are_slow);
}

static uint64_t worth(const struct attempt *attempt)
{
    return costs_a_request(attempt) ? REQUEST_NS + attempt->length / 8
                                    : CACHED_CALL_NS + attempt->length / 32;
}

static uint64_t credit(const struct attempt *attempt)
{
    if (LOAD(attempt->file->mount->client))
        return worth(attempt);
    return worth(attempt) /
           (costs_a_request(attempt) ? UNCONNECTED_REQUEST_DIVISOR : UNCONNECTED_CACHED_DIVISOR);
}

static bool appends(const struct attempt *attempt)
{
    return attempt->transfer->writes && attempt->flags & O_APPEND;
}

/*
 * The offset stays the kernel's, so that every descriptor and process that shares it sees it move.
 * One lseek claims the range, atomically and without a request to the daemon.
 */
static bool claim_range(struct attempt *attempt, uint64_t *offset)
{
    const struct transfer *transfer = attempt->transfer;
    *offset = appends(attempt) ? DIRECT_APPEND : (uint64_t)transfer->offset;
    if (transfer->offset != AT_POSITION || appends(attempt))
        return true;
    if (attempt->claimed == AT_POSITION) {
        off_t end = NEXT(lseek)(transfer->fd, (off_t)attempt->length, SEEK_CUR);
        if (end < 0)
            return false;
        attempt->claimed = end - (off_t)attempt->length;
    }
    *offset = (uint64_t)attempt->claimed;
    return true;
}

static void return_unused_range(const struct attempt *attempt)
{
    off_t unused = (off_t)attempt->length - MAX(attempt->result, 0);
    int saved_errno = errno;
    if (attempt->claimed != AT_POSITION && unused)
        (void)NEXT(lseek)(attempt->transfer->fd, -unused, SEEK_CUR);
    errno = saved_errno;
}

/* A mapping faults past the size that the kernel knows, so a mapped file grows only through it. */
static bool outgrows_a_mapping(const struct attempt *attempt, uint64_t offset)
{
    struct direct_status status;
    return file_is_mapped(attempt->file) &&
           shim.engine->direct_file_status(attempt->file->direct, &status) == 0 &&
           (offset == DIRECT_APPEND || offset + attempt->length > status.size);
}

static ssize_t write_direct(struct attempt *attempt, uint64_t offset)
{
    const struct transfer *transfer = attempt->transfer;
    struct direct_file *direct = attempt->file->direct;
    if (outgrows_a_mapping(attempt, offset))
        return -EFAULT;
    ssize_t count =
        shim.engine->direct_file_write(direct, &offset, transfer->pieces, transfer->count);
    if (count == -EUSERS && sharing_let_grow(attempt->file, transfer->fd) == 0)
        count = shim.engine->direct_file_write(direct, &offset, transfer->pieces, transfer->count);
    if (count >= 0 && appends(attempt) && transfer->offset == AT_POSITION)
        (void)NEXT(lseek)(transfer->fd, (off_t)offset + count, SEEK_SET);
    if (count >= 0 && attempt->flags & O_DSYNC && shim.engine->direct_file_sync(direct) < 0 &&
        NEXT(fdatasync)(transfer->fd) < 0)
        attempt->result = -errno;
    return count;
}

static enum route run_direct(struct attempt *attempt)
{
    const struct transfer *transfer = attempt->transfer;
    uint64_t offset;
    if (!claim_range(attempt, &offset))
        return ROUTE_UNUSUAL;
    attempt->result = 0;
    ssize_t count = transfer->writes
                        ? write_direct(attempt, offset)
                        : shim.engine->direct_file_read(attempt->file->direct, offset,
                                                        transfer->pieces, transfer->count);
    if (count >= 0) {
        attempt->result = attempt->result < 0 ? attempt->result : count;
        ADD(attempt->file->saved, worth(attempt));
        return ROUTE_DIRECT;
    }
    if (count == -EFAULT)
        return ROUTE_MAPPED;
    if (count == -ENOSPC || count == -ENOMEM)
        return ROUTE_NO_ROOM;
    demand_judge(attempt->file, false);
    if (count != -EUSERS)
        return ROUTE_CONTESTED;
    STORE(attempt->file->demand[true].route, ROUTE_SHARED);
    return ROUTE_SHARED;
}

static enum route choose_route(struct attempt *attempt)
{
    const struct transfer *transfer = attempt->transfer;
    struct open_file *file = attempt->file;
    if (!is_ordinary(attempt))
        return ROUTE_UNUSUAL;
    enum lease_kind held = __atomic_load_n(&file->held, __ATOMIC_ACQUIRE);
    if (held == LEASE_WRITE || (held == LEASE_READ && !transfer->writes)) {
        enum route route = run_direct(attempt);
        if (route != ROUTE_CONTESTED)
            return route;
    }
    /* A read lease leaves the kernel's pages alone, and would not see stores through a mapping. */
    if (file_is_mapped(file) && (!transfer->writes || appends(attempt)))
        return ROUTE_MAPPED;
    if (!demand_lease(file, transfer->fd, transfer->writes, credit(attempt)))
        return LOAD(file->demand[transfer->writes].route);
    return run_direct(attempt);
}

/* Returns whether the descriptor is of a file that may get a lease. */
static bool try_direct(struct attempt *attempt)
{
    struct descriptor *descriptor = attempt->descriptor;
    if (LOAD(descriptor->state) != FD_FILE)
        descriptor_identify(attempt->transfer->fd);
    attempt->file = descriptor_get(descriptor);
    if (!attempt->file)
        return false;
    attempt->flags = LOAD(descriptor->flags);
    attempt->length = total_length(attempt->transfer);
    attempt->route = choose_route(attempt);
    /* The kernel appends at the size that it remembers. */
    if (attempt->route != ROUTE_DIRECT && appends(attempt))
        sharing_settle(attempt->file, attempt->transfer->fd);
    bool retired = attempt->route != ROUTE_DIRECT && LOAD(attempt->file->mount->retired);
    descriptor_put(descriptor);
    /* The next call starts afresh, and finds a new session if there can be one. */
    uint8_t expected = FD_FILE;
    if (retired)
        __atomic_compare_exchange_n(&descriptor->state, &expected, FD_DOUBTED, false,
                                    __ATOMIC_SEQ_CST, __ATOMIC_RELAXED);
    return true;
}

static ssize_t pass_on_timed(const struct attempt *attempt)
{
    const struct transfer *transfer = attempt->transfer;
    struct descriptor *descriptor = attempt->descriptor;
    if (attempt->claimed != AT_POSITION)
        return (transfer->writes ? NEXT(pwritev) : NEXT(preadv))(transfer->fd, transfer->pieces,
                                                                 transfer->count, attempt->claimed);
    uint8_t timed = LOAD(descriptor->timed_reads);
    if (transfer->writes || timed > TIMED_READS)
        return transfer->pass_on(transfer);

    uint64_t start = shim_clock(CLOCK_MONOTONIC);
    ssize_t result = transfer->pass_on(transfer);
    bool slow = shim_clock(CLOCK_MONOTONIC) - start > REQUEST_NS / 2 + attempt->length / 2;
    STORE(descriptor->reads_are_slow, slow && timed < TIMED_READS);
    STORE(descriptor->timed_reads, (uint8_t)(timed + !slow));
    if (timed == TIMED_READS)
        STORE(descriptor->timed_reads, TIMED_READS + 1);
    return result;
}

static bool is_worth_a_look(struct descriptor *descriptor, const struct transfer *transfer)
{
    uint8_t state = LOAD(descriptor->state);
    if (state != FD_FRESH)
        return state == FD_FILE || state == FD_DOUBTED;
    /* The pieces of a call on any descriptor may be invalid, so only one of libc's own is read. */
    uint64_t calls = LOAD(descriptor->calls) + 1U;
    if (transfer->is_plain)
        calls += transfer->pieces->iov_len / BYTES_PER_CALL;
    STORE(descriptor->calls, (uint8_t)MIN(calls, CALLS_TO_IDENTIFY));
    return calls >= CALLS_TO_IDENTIFY || shim.eager || shim.tally;
}

static ssize_t run_or_count(const struct transfer *transfer, struct descriptor *descriptor)
{
    int saved_errno;
    if (!descriptor || !is_worth_a_look(descriptor, transfer) || transfer->count < 1 ||
        transfer->count > IOV_MAX || !transfer->pieces || !shim_enter(&saved_errno))
        return transfer->pass_on(transfer);

    struct attempt attempt = {
        .transfer = transfer, .descriptor = descriptor, .claimed = AT_POSITION};
    bool ours = try_direct(&attempt);
    shim_leave(saved_errno);
    if (!ours)
        return transfer->pass_on(transfer);

    if (attempt.route != ROUTE_DIRECT) {
        attempt.result = pass_on_timed(&attempt);
    } else if (attempt.result < 0) {
        errno = (int)-attempt.result;
        attempt.result = -1;
    }
    return_unused_range(&attempt);
    shim_count(transfer->writes ? TALLY_WRITE : TALLY_READ, attempt.route, attempt.result);
    return attempt.result;
}

static bool is_for_a_glance(const struct transfer *transfer, const struct descriptor *descriptor)
{
    return descriptor && !transfer->writes && transfer->is_plain && transfer->fd < GLANCE_FDS &&
           LOAD(descriptor->state) == FD_FRESH && LOAD(descriptor->calls) < CALLS_TO_IDENTIFY;
}

ssize_t transfer_run(const struct transfer *transfer)
{
    struct descriptor *descriptor = descriptor_of(transfer->fd);
    if (!is_for_a_glance(transfer, descriptor))
        return run_or_count(transfer, descriptor);

    bool to_time = false;
    ssize_t count = glance_read(transfer, descriptor, &to_time);
    if (count >= 0) {
        ADD(descriptor->calls, 1);
        shim_count(TALLY_READ, ROUTE_DIRECT, count);
        return count;
    }
    /* The lease may be this process's own, which a read through the kernel would end. */
    if (count == -EBUSY)
        STORE(descriptor->calls, CALLS_TO_IDENTIFY);
    if (!to_time)
        return run_or_count(transfer, descriptor);
    uint64_t start = shim_clock(CLOCK_MONOTONIC);
    count = run_or_count(transfer, descriptor);
    glance_sample(transfer->fd, shim_clock(CLOCK_MONOTONIC) - start, count);
    return count;
}

/* ---- Other calls that a write lease can answer ---- */

static bool with_write_lease(int fd, int (*answer)(struct open_file *file, void *out), void *out)
{
    struct descriptor *descriptor = descriptor_of(fd);
    int saved_errno;
    if (!descriptor || LOAD(descriptor->state) != FD_FILE || !shim_enter(&saved_errno))
        return false;
    struct open_file *file = descriptor_get(descriptor);
    bool answered = file && __atomic_load_n(&file->held, __ATOMIC_ACQUIRE) == LEASE_WRITE &&
                    answer(file, out) == 0;
    if (file)
        descriptor_put(descriptor);
    shim_leave(saved_errno);
    return answered;
}

static int answer_sync(struct open_file *file, void *out)
{
    (void)out;
    return shim.engine->direct_file_sync(file->direct);
}

static int answer_size(struct open_file *file, void *size)
{
    struct direct_status status;
    TRY(shim.engine->direct_file_status(file->direct, &status));
    *(off_t *)size = (off_t)status.size;
    return 0;
}

static int answer_stat(struct open_file *file, void *status)
{
    return shim.engine->client_describe(file->mount->client, file->direct, status);
}

bool lease_sync(int fd)
{
    return with_write_lease(fd, answer_sync, NULL);
}

bool lease_size(int fd, off_t *size)
{
    return with_write_lease(fd, answer_size, size);
}

bool lease_stat(int fd, struct stat *status)
{
    return !LOAD(shim.paths_in_doubt) && with_write_lease(fd, answer_stat, status);
}

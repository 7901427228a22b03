/*
 * The first reads of a descriptor, answered from the pool as stat is. They need no lease, so they
 * also serve files that are opened, read once and closed. The kernel would send a request for the
 * pages that it lacks, and then one for the attributes. What it has cached it serves with fewer
 * system calls than this takes, so samples go through it to tell which is the case.
 */
#include "shim.h"

#define SAMPLE_EVERY 16U
/* A read that took longer than this, and a nanosecond for every two bytes, cost a request. */
#define SLOW_NS 12000U
/* Slow samples raise a score and quick ones lower it. It rises if over one in six is slow. */
#define SCORE_FOR_SLOW 5U
#define SCORE_TO_GLANCE 48U
#define SCORE_MAX 64U
/* Past this a lease serves better, as the read starts again whenever the file changes. */
#define GLANCE_MAX MIB

enum glance_state {
    GLANCE_UNTRIED,
    GLANCE_OPEN, /* it reads `inode` on `device` */
    GLANCE_SHUT,
};

/* With `views` held. */
static struct client *client_of(const struct process *process, dev_t device)
{
    for (unsigned left = process->viewed_mounts; left; left &= left - 1) {
        const struct mount *mount = &process->mounts[__builtin_ctz(left)];
        if (mount->device == device && mount->client->view)
            return mount->client;
    }
    return NULL;
}

/* A file that is read again does better in the kernel's cache. Remembers a bit for each, by hash.
 */
static bool is_repeat(struct process *process, uint64_t inode)
{
    uint64_t hash = hash_mix(inode), bit = (uint64_t)1 << hash % 64;
    uint64_t *word = &process->glanced[hash / 64 % COUNT_OF(process->glanced)];
    unsigned score = LOAD(process->glance_score);
    if (LOAD(*word) & bit) {
        STORE(process->glance_score, score - (score > 0));
        return true;
    }
    /* A word starts afresh after a few files, so the bits never fill up. */
    STORE(*word, (__builtin_popcountll(LOAD(*word)) < 4 ? LOAD(*word) : 0) | bit);
    return false;
}

static bool open_glance(struct process *process, int fd, struct descriptor *descriptor)
{
    struct statx status;
    if (NEXT(statx)(fd, "", AT_EMPTY_PATH | AT_STATX_DONT_SYNC, STATX_TYPE | STATX_INO, &status) <
        0)
        return false;
    dev_t device = makedev(status.stx_dev_major, status.stx_dev_minor);
    if (!S_ISREG(status.stx_mode) || !client_of(process, device) ||
        (!shim.eager && is_repeat(process, status.stx_ino)))
        return false;
    int flags = NEXT(fcntl)(fd, F_GETFL);
    if (flags < 0 || flags & O_PATH ||
        ((flags & O_ACCMODE) != O_RDONLY && (flags & O_ACCMODE) != O_RDWR))
        return false;
    STORE(descriptor->device, device);
    STORE(descriptor->inode, (uint32_t)status.stx_ino);
    STORE(descriptor->position, 0);
    return true;
}

/*
 * The offset is most likely where the last read left it. One lseek then claims just the bytes that
 * are there, and confirms the guess. Either way the claimed range is this call's.
 */
static ssize_t read_on(struct client *client, const struct transfer *transfer,
                       struct descriptor *descriptor)
{
    snode_id inode = SNODE(LOAD(descriptor->inode));
    size_t wanted = transfer->pieces->iov_len;
    off_t guess = LOAD(descriptor->position);
    ssize_t claimed = shim.engine->client_glance(client, inode, (uint64_t)guess, NULL, wanted);
    if (claimed < 0 || claimed > (ssize_t)GLANCE_MAX)
        return claimed < 0 ? claimed : -EAGAIN;
    off_t start = NEXT(lseek)(transfer->fd, claimed, SEEK_CUR) - claimed;
    if (start < 0)
        return -EAGAIN;

    ssize_t count = -EAGAIN;
    if (start == guess || (size_t)claimed == wanted)
        count = claimed ? shim.engine->client_glance(client, inode, (uint64_t)start,
                                                     transfer->pieces->iov_base, (size_t)claimed)
                        : 0;
    if (MAX(count, 0) < claimed)
        (void)NEXT(lseek)(transfer->fd, MAX(count, 0) - claimed, SEEK_CUR);
    STORE(descriptor->position, start + MAX(count, 0));
    return count;
}

static ssize_t read_in_view(struct process *process, const struct transfer *transfer,
                            struct descriptor *descriptor)
{
    if (LOAD(descriptor->glance) == GLANCE_UNTRIED) {
        bool opened = open_glance(process, transfer->fd, descriptor);
        __atomic_store_n(&descriptor->glance, opened ? GLANCE_OPEN : GLANCE_SHUT, __ATOMIC_RELEASE);
    }
    if (__atomic_load_n(&descriptor->glance, __ATOMIC_ACQUIRE) != GLANCE_OPEN)
        return -EAGAIN;
    dev_t device = LOAD(descriptor->device);
    uint32_t inode = LOAD(descriptor->inode);
    struct client *client = client_of(process, device);
    if (!client || inode_is_mapped(device, inode))
        return -EAGAIN;
    if (transfer->offset == AT_POSITION)
        return read_on(client, transfer, descriptor);
    if (transfer->pieces->iov_len > GLANCE_MAX || transfer->offset > (off_t)DATA_SIZE_MAX)
        return -EAGAIN;
    return shim.engine->client_glance(client, SNODE(inode), (uint64_t)transfer->offset,
                                      transfer->pieces->iov_base, transfer->pieces->iov_len);
}

ssize_t glance_read(const struct transfer *transfer, struct descriptor *descriptor, bool *to_time)
{
    struct process *process = shim.process;
    uint8_t state = LOAD(descriptor->glance);
    if (state == GLANCE_UNTRIED) {
        bool viewing = LOAD(process->viewed_mounts);
        ADD(process->first_reads, 1);
        *to_time = shim.eager ? !viewing : LOAD(process->first_reads) % SAMPLE_EVERY == 0;
        if (*to_time || !viewing || (LOAD(process->glance_score) < SCORE_TO_GLANCE && !shim.eager))
            STORE(descriptor->glance, state = GLANCE_SHUT);
    }
    int saved_errno;
    if (state == GLANCE_SHUT || !transfer->pieces->iov_base || !transfer->pieces->iov_len ||
        transfer->pieces->iov_len > INT_MAX || !shim_enter(&saved_errno))
        return -EAGAIN;
    ssize_t count = -EAGAIN;
    if (pthread_rwlock_tryrdlock(&process->views) == 0) {
        count = read_in_view(process, transfer, descriptor);
        pthread_rwlock_unlock(&process->views);
    }
    shim_leave(saved_errno);
    return count;
}

void glance_sample(int fd, uint64_t taken_ns, ssize_t count)
{
    struct process *process = shim.process;
    bool slow = count > 0 && taken_ns > SLOW_NS + (uint64_t)count / 2;
    unsigned score = LOAD(process->glance_score);
    score = slow ? MIN(score + SCORE_FOR_SLOW, SCORE_MAX) : score - (score > 0);
    STORE(process->glance_score, score);
    int saved_errno;
    if ((!shim.eager && (!slow || score < SCORE_TO_GLANCE)) || !shim_enter(&saved_errno))
        return;
    paths_view_mount_of(fd);
    shim_leave(saved_errno);
}

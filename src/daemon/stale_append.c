/*
 * Appends whose offset the kernel chose while a direct client was growing the file.
 *
 * The kernel appends at the size that it remembers, without asking. Such a write goes to the true
 * end instead, and the kernel's copy of it, which is in the wrong pages, is dropped before the
 * reply. The kernel may hold the last of those pages locked until that reply, but only if the page
 * is not up to date, and then it needs no dropping. As nothing tells which is the case, another
 * thread drops the pages, and the reply waits for it only so long.
 */
#include <fcntl.h>
#include <semaphore.h>
#include <stdlib.h>
#include <unistd.h>

#include "direct.h"
#include "handlers.h"

#define UNLOCKED_PAGES_MS 500
#define LAST_PAGE_MS 25

struct mending {
    struct daemon *daemon;
    snode_id inode;
    uint64_t first;      /* the offset of the first page that the kernel wrote to */
    uint64_t last;       /* and of the last */
    sem_t progress;      /* posted after the other pages, and after the last */
    unsigned references; /* atomic */
};

static void put_mending(struct mending *mending)
{
    if (__atomic_sub_fetch(&mending->references, 1, __ATOMIC_ACQ_REL) > 0)
        return;
    sem_destroy(&mending->progress);
    free(mending);
}

static void *drop_wrong_pages(void *argument)
{
    struct mending *mending = argument;
    struct daemon *daemon = mending->daemon;
    uint64_t page = (uint64_t)sysconf(_SC_PAGESIZE);
    if (mending->first < mending->last)
        daemon_drop_pages(daemon, mending->inode, mending->first, mending->last - mending->first);
    daemon_drop_pages(daemon, mending->inode, mending->last + page, 0);
    sem_post(&mending->progress);
    daemon_drop_pages(daemon, mending->inode, mending->last, page);
    sem_post(&mending->progress);
    put_mending(mending);
    __atomic_fetch_sub(&daemon->mendings, 1, __ATOMIC_RELEASE);
    return NULL;
}

static void await_progress(struct mending *mending, unsigned milliseconds)
{
    uint64_t deadline = monotonic_ns() + (uint64_t)milliseconds * 1000000;
    struct timespec until = {(time_t)(deadline / 1000000000), (long)(deadline % 1000000000)};
    TEMP_FAILURE_RETRY(sem_clockwait(&mending->progress, CLOCK_MONOTONIC, &until));
}

static struct mending *start_mending(struct daemon *daemon, snode_id inode, uint64_t offset,
                                     uint64_t length)
{
    uint64_t page = (uint64_t)sysconf(_SC_PAGESIZE);
    struct mending *mending = malloc(sizeof(*mending));
    if (!mending)
        return NULL;
    *mending = (struct mending){.daemon = daemon,
                                .inode = inode,
                                .first = round_down(offset, page),
                                .last = round_down(offset + length - 1, page),
                                .references = 2};
    sem_init(&mending->progress, 0, 0);
    pthread_t thread;
    __atomic_fetch_add(&daemon->mendings, 1, __ATOMIC_RELAXED);
    if (thread_start(&thread, "mend", drop_wrong_pages, mending) < 0) {
        __atomic_fetch_sub(&daemon->mendings, 1, __ATOMIC_RELAXED);
        free(mending);
        return NULL;
    }
    pthread_detach(thread);
    return mending;
}

uint64_t append_offset(struct daemon *daemon, snode_id inode, const struct fuse_file_info *file,
                       uint64_t offset)
{
    struct fs_attr attr;
    if (!(file->flags & O_APPEND) || file->writepage ||
        !direct_doubt(daemon_direct(daemon), inode).size ||
        fs_getattr(daemon->fs, inode, &attr) < 0)
        return offset;
    return attr.size;
}

void stale_append_mend(fuse_req_t req, snode_id inode, uint64_t offset, uint64_t length,
                       uint64_t size)
{
    struct daemon *daemon = daemon_of(req);
    worker_will_block(request_of(req)->worker);
    struct mending *mending = start_mending(daemon, inode, offset, length);
    if (mending) {
        await_progress(mending, UNLOCKED_PAGES_MS);
        bool whole = (offset + length) % (uint64_t)sysconf(_SC_PAGESIZE) == 0;
        /* A page that was neither read nor written to its end cannot be up to date. */
        if (whole || direct_doubt(daemon_direct(daemon), inode).pages)
            await_progress(mending, LAST_PAGE_MS);
        put_mending(mending);
    } else {
        daemon_drop_pages_later(daemon, inode);
    }
    daemon_announce_size(daemon, inode, size);
}

void stale_appends_await(struct daemon *daemon)
{
    while (__atomic_load_n(&daemon->mendings, __ATOMIC_ACQUIRE))
        usleep(1000);
}

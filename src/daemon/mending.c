/*
 * Dropping the kernel's pages of a write before that write is answered.
 *
 * A drop waits for each page's lock. The writer may hold that of a last, partial page until the
 * reply, but only if the page is not up to date, and then it needs no dropping. Nothing tells which
 * is the case, so another thread tries the lock with a notice that changes nothing. If it gets
 * through, the page is dropped. If it stays asleep though no read can hold the page, the writer
 * does, and the drop is called off: made after the reply, it would endanger the next write.
 */
#include <fcntl.h>
#include <semaphore.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "handlers.h"

/* Time for a reader that has had its reply to unlock the page. */
#define PATIENCE_NS 25000000U
#define LOOK_EVERY_NS 200000U
#define STOPPED (1U << 31) /* in the count of threads */

enum stage {
    STAGE_DROPPING,
    STAGE_TRYING,
    STAGE_CALLED_OFF
};

struct mending {
    struct daemon *daemon;
    struct stale_pages pages;
    pid_t thread; /* set before STAGE_TRYING */
    sem_t done;
    enum stage stage; /* atomic, as is the next */
    unsigned references;
};

static void put_mending(struct mending *mending)
{
    if (__atomic_sub_fetch(&mending->references, 1, __ATOMIC_ACQ_REL) > 0)
        return;
    sem_destroy(&mending->done);
    free(mending);
}

static bool end_trying(struct mending *mending, enum stage next)
{
    enum stage expected = STAGE_TRYING;
    return __atomic_compare_exchange_n(&mending->stage, &expected, next, false, __ATOMIC_SEQ_CST,
                                       __ATOMIC_SEQ_CST);
}

static void *drop_stale_pages(void *argument)
{
    struct mending *mending = argument;
    struct daemon *daemon = mending->daemon;
    const struct stale_pages *pages = &mending->pages;
    uint64_t page = (uint64_t)sysconf(_SC_PAGESIZE);
    if (pages->first < pages->end)
        daemon_drop_pages(daemon, pages->inode, pages->first, pages->end - pages->first);
    if (pages->and_later_ones)
        daemon_drop_pages(daemon, pages->inode, pages->end + (pages->next ? page : 0), 0);
    if (pages->next) {
        mending->thread = gettid();
        __atomic_store_n(&mending->stage, STAGE_TRYING, __ATOMIC_SEQ_CST);
        daemon_touch_byte(daemon, pages->inode, pages->end);
        if (end_trying(mending, STAGE_DROPPING))
            daemon_drop_pages(daemon, pages->inode, pages->end, page);
    }
    sem_post(&mending->done);
    put_mending(mending);
    __atomic_fetch_sub(&daemon->mendings, 1, __ATOMIC_RELEASE);
    return NULL;
}

static struct mending *start_mending(struct daemon *daemon, const struct stale_pages *pages)
{
    struct mending *mending = malloc(sizeof(*mending));
    if (!mending)
        return NULL;
    *mending = (struct mending){.daemon = daemon, .pages = *pages, .references = 2};
    sem_init(&mending->done, 0, 0);
    pthread_t thread;
    if (__atomic_fetch_add(&daemon->mendings, 1, __ATOMIC_RELAXED) & STOPPED ||
        thread_start(&thread, "mend", drop_stale_pages, mending) < 0) {
        __atomic_fetch_sub(&daemon->mendings, 1, __ATOMIC_RELAXED);
        free(mending);
        return NULL;
    }
    pthread_detach(thread);
    return mending;
}

/* On a busy machine a thread may be slow only because it waits for a processor. */
static bool is_runnable(pid_t thread)
{
    char path[48], text[64] = "";
    (void)snprintf(path, sizeof(path), "/proc/self/task/%d/stat", thread);
    int fd = open(path, O_RDONLY | O_CLOEXEC);
    if (fd < 0)
        return false;
    (void)!read(fd, text, sizeof(text) - 1);
    close(fd);
    return strstr(text, ") R ");
}

static bool is_done_by(struct mending *mending, uint64_t deadline)
{
    struct timespec until = {(time_t)(deadline / 1000000000), (long)(deadline % 1000000000)};
    return TEMP_FAILURE_RETRY(sem_clockwait(&mending->done, CLOCK_MONOTONIC, &until)) == 0;
}

static void await_mending(struct mending *mending)
{
    const struct stale_pages *pages = &mending->pages;
    uint64_t patience = pages->next == NEXT_MAY_BE_STALE ? PATIENCE_NS : 0;
    uint64_t now = monotonic_ns(), deadline = now + MENDING_MAX_NS, asleep_since = 0;
    bool was_unread = false; /* and any later read brings the new bytes */
    while (now < deadline && !is_done_by(mending, now + LOOK_EVERY_NS)) {
        now = monotonic_ns();
        was_unread |= !refills_being_read(&mending->daemon->refills, pages->inode, pages->end);
        if (!was_unread || __atomic_load_n(&mending->stage, __ATOMIC_SEQ_CST) != STAGE_TRYING ||
            is_runnable(mending->thread))
            asleep_since = 0;
        else if (!asleep_since)
            asleep_since = now;
        else if (now - asleep_since >= patience && end_trying(mending, STAGE_CALLED_OFF))
            return;
    }
}

void mend_pages(fuse_req_t req, const struct stale_pages *pages)
{
    struct daemon *daemon = daemon_of(req);
    if (pages->first == pages->end && !pages->next && !pages->and_later_ones)
        return;
    worker_will_block(request_of(req)->worker);
    struct mending *mending = start_mending(daemon, pages);
    if (!mending) {
        daemon_drop_pages_later(daemon, pages->inode);
        return;
    }
    await_mending(mending);
    put_mending(mending);
}

void mendings_stop(struct daemon *daemon)
{
    while (__atomic_or_fetch(&daemon->mendings, STOPPED, __ATOMIC_ACQUIRE) != STOPPED)
        usleep(1000);
}

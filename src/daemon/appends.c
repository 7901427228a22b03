/*
 * Appends that leave the kernel's cache wrong.
 *
 * The kernel appends at the size that it remembers, without asking, and a write through a direct
 * client's own description may find that the client has grown the file (see visitors.h for all
 * others). The write goes to the true end instead, and the kernel's copy of it, which is in the
 * wrong pages, is dropped before the reply. The kernel may hold the last of those pages locked
 * until that reply, but only if the page is not up to date, and then it needs no dropping. As
 * nothing tells which is the case, another thread drops the pages, and the reply waits for it only
 * so long.
 *
 * An append that bypasses the cache leaves zeros in its place if a reader has just cached the last
 * page. The kernel drops that page only after it has raised its size, so the daemon does it first.
 *
 * A grant may drop a page that any write has just been copied to, and a reader may fill it again
 * before that write arrives. So the first write after a drop and a read is mended in the same way.
 *
 * Until the pages are gone, no reply or announcement lets the kernel read that far.
 */
#include <fcntl.h>
#include <semaphore.h>
#include <stdlib.h>
#include <unistd.h>

#include "direct.h"
#include "handlers.h"

#define UNLOCKED_PAGES_MS 500
#define LAST_PAGE_MS 25
#define PAUSE_US 100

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

static struct append_turns *turns_of(struct daemon *daemon, snode_id inode)
{
    return &daemon->append_turns[inode.v % COUNT_OF(daemon->append_turns)];
}

int appends_drop_pages(void *daemon, snode_id inode, uint64_t offset, uint64_t length)
{
    struct append_turns *turns = turns_of(daemon, inode);
    __atomic_fetch_add(&turns->dropping, 1, __ATOMIC_SEQ_CST);
    if (__atomic_exchange_n(&turns->dropped, inode.v, __ATOMIC_SEQ_CST) != inode.v)
        __atomic_store_n(&turns->refilled, false, __ATOMIC_SEQ_CST);
    int result = daemon_drop_pages(daemon, inode, offset, length);
    __atomic_store_n(&turns->dropped, inode.v, __ATOMIC_SEQ_CST);
    __atomic_fetch_sub(&turns->dropping, 1, __ATOMIC_SEQ_CST);
    return result;
}

static bool was_dropped(struct daemon *daemon, snode_id inode)
{
    return __atomic_load_n(&turns_of(daemon, inode)->dropped, __ATOMIC_SEQ_CST) == inode.v;
}

void appends_note_read(struct daemon *daemon, snode_id inode)
{
    if (was_dropped(daemon, inode))
        __atomic_store_n(&turns_of(daemon, inode)->refilled, true, __ATOMIC_SEQ_CST);
}

struct append append_begin(fuse_req_t req, snode_id inode, const struct fuse_file_info *file,
                           uint64_t offset)
{
    struct daemon *daemon = daemon_of(req);
    struct append append = {.inode = inode, .asked = offset, .offset = offset};
    struct fs_attr attr;
    if (file->writepage)
        return append;
    append.exposed = !(file->flags & O_DIRECT) && daemon->options.cache == CACHE_THROUGH &&
                     was_dropped(daemon, inode);
    append.settles =
        append.exposed && !__atomic_load_n(&turns_of(daemon, inode)->dropping, __ATOMIC_SEQ_CST);
    if (file->flags & O_APPEND && direct_grew_lately(daemon_direct(daemon), inode) &&
        fs_getattr(daemon->fs, inode, &attr) >= 0)
        append.offset = attr.size;
    append.spoils_cache =
        append.exposed || append.offset != offset ||
        (file->flags & O_APPEND && file->flags & O_DIRECT &&
         daemon->options.cache == CACHE_THROUGH && offset % (uint64_t)sysconf(_SC_PAGESIZE));
    if (append.spoils_cache)
        __atomic_fetch_add(&turns_of(daemon, inode)->begun, 1, __ATOMIC_SEQ_CST);
    return append;
}

static void mend_misplaced(fuse_req_t req, const struct append *append, uint64_t length)
{
    struct daemon *daemon = daemon_of(req);
    worker_will_block(request_of(req)->worker);
    struct mending *mending = start_mending(daemon, append->inode, append->asked, length);
    if (mending) {
        await_progress(mending, UNLOCKED_PAGES_MS);
        await_progress(mending, LAST_PAGE_MS);
        put_mending(mending);
    } else {
        daemon_drop_pages_later(daemon, append->inode);
    }
    daemon_announce_size_later(daemon, append->inode);
}

void append_end(fuse_req_t req, const struct append *append, ssize_t count)
{
    struct daemon *daemon = daemon_of(req);
    if (!append->spoils_cache)
        return;
    struct append_turns *turns = turns_of(daemon, append->inode);
    bool refilled = append->exposed && __atomic_load_n(&turns->refilled, __ATOMIC_SEQ_CST);
    uint32_t inode = append->inode.v;
    if (append->settles)
        __atomic_compare_exchange_n(&turns->dropped, &inode, 0, false, __ATOMIC_SEQ_CST,
                                    __ATOMIC_SEQ_CST);
    if (count > 0 && (refilled || append->offset != append->asked))
        mend_misplaced(req, append, (uint64_t)count);
    else if (count > 0 && !append->exposed && worker_will_block(request_of(req)->worker))
        daemon_drop_pages(daemon, append->inode, append->offset, 1);
    __atomic_fetch_add(&turns->ended, 1, __ATOMIC_SEQ_CST);
}

void appends_await(struct daemon *daemon, snode_id inode)
{
    const struct append_turns *turns = turns_of(daemon, inode);
    uint64_t begun = __atomic_load_n(&turns->begun, __ATOMIC_SEQ_CST);
    for (unsigned pauses = 0; __atomic_load_n(&turns->ended, __ATOMIC_SEQ_CST) < begun &&
                              pauses < UNLOCKED_PAGES_MS * 1000 / PAUSE_US;
         pauses++)
        usleep(PAUSE_US);
}

void appends_stop(struct daemon *daemon)
{
    while (__atomic_load_n(&daemon->mendings, __ATOMIC_ACQUIRE))
        usleep(1000);
}

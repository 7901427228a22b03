/*
 * Writes that leave the kernel's cache wrong, and which of its pages must go before the reply.
 *
 * The kernel appends at the size that it remembers, without asking, and a write through a direct
 * client's own description may find that the client has grown the file (see visitors.h for all
 * others). The write goes to the true end instead, so the kernel has its copy in the wrong pages.
 *
 * An append that bypasses the cache leaves zeros in its place if a reader has just cached the last
 * page. The kernel drops that page only after it has raised its size, so the daemon does it first.
 *
 * Any cached write may have had its pages dropped and refilled on its way (see refills.h).
 *
 * Until the pages are gone, no reply or announcement lets the kernel read that far.
 */
#include <fcntl.h>
#include <unistd.h>

#include "direct.h"
#include "handlers.h"

#define PAUSE_US 100

static struct append_turns *turns_of(struct daemon *daemon, snode_id inode)
{
    return &daemon->append_turns[inode.v % COUNT_OF(daemon->append_turns)];
}

struct write_plan write_begin(fuse_req_t req, snode_id inode, const struct fuse_file_info *file,
                              uint64_t offset)
{
    struct daemon *daemon = daemon_of(req);
    struct write_plan plan = {
        .inode = inode, .asked = offset, .offset = offset, .old_size = UINT64_MAX};
    struct fs_attr attr;
    if (file->writepage)
        return plan;
    plan.cached = uses_kernels_pages(file);
    bool dropped = plan.cached && refills_begin_write(&daemon->refills, inode);
    bool moves = file->flags & O_APPEND && direct_grew_lately(daemon_direct(daemon), inode);
    if ((dropped || moves) && fs_getattr(daemon->fs, inode, &attr) >= 0) {
        plan.old_size = attr.size;
        plan.offset = moves ? attr.size : offset;
    }
    plan.takes_turn = plan.offset != offset || (file->flags & O_APPEND && file->flags & O_DIRECT &&
                                                daemon->options.cache == CACHE_THROUGH &&
                                                offset % (uint64_t)sysconf(_SC_PAGESIZE));
    if (plan.takes_turn)
        __atomic_fetch_add(&turns_of(daemon, inode)->begun, 1, __ATOMIC_SEQ_CST);
    return plan;
}

static struct stale_pages pages_written(const struct write_plan *plan, uint64_t count)
{
    uint64_t page = (uint64_t)sysconf(_SC_PAGESIZE), end = plan->asked + count;
    uint64_t last = round_down(end - 1, page);
    bool may_hold_last = plan->cached && (plan->asked > last || end < last + page);
    return (struct stale_pages){.inode = plan->inode,
                                .first = round_down(plan->asked, page),
                                .end = may_hold_last ? last : last + page,
                                .next = may_hold_last ? NEXT_MAY_BE_STALE : NEXT_IS_SOUND};
}

static void mend_misplaced(fuse_req_t req, const struct write_plan *plan, uint64_t count)
{
    struct stale_pages pages = pages_written(plan, count);
    pages.and_later_ones = true;
    if (pages.next && pages.end >= plan->asked)
        pages.next = NEXT_IS_LIKELY_HELD;
    mend_pages(req, &pages);
    daemon_announce_size_later(daemon_of(req), plan->inode);
}

static void mend_refilled(fuse_req_t req, const struct write_plan *plan, uint64_t count)
{
    struct cache *cache = daemon_of(req)->cache;
    struct stale_pages pages = pages_written(plan, count);
    bool next_was_read = !cache || cache_note_refill(cache, plan->inode, pages.end);
    if (pages.end >= plan->old_size)
        pages.next = NEXT_IS_SOUND; /* nobody could read it */
    else if (pages.next && !next_was_read)
        pages.next = NEXT_IS_LIKELY_HELD;
    mend_pages(req, &pages);
}

void write_end(fuse_req_t req, const struct write_plan *plan, ssize_t count)
{
    struct daemon *daemon = daemon_of(req);
    if (count > 0 && plan->offset != plan->asked)
        mend_misplaced(req, plan, (uint64_t)count);
    else if (count > 0 && plan->cached && refills_suspected(&daemon->refills, plan->inode))
        mend_refilled(req, plan, (uint64_t)count);
    else if (count > 0 && plan->takes_turn && worker_will_block(request_of(req)->worker))
        daemon_drop_pages(daemon, plan->inode, plan->offset, 1);
    if (plan->cached)
        refills_end_write(&daemon->refills, plan->inode);
    if (plan->takes_turn)
        __atomic_fetch_add(&turns_of(daemon, plan->inode)->ended, 1, __ATOMIC_SEQ_CST);
}

void writes_await(struct daemon *daemon, snode_id inode)
{
    const struct append_turns *turns = turns_of(daemon, inode);
    uint64_t begun = __atomic_load_n(&turns->begun, __ATOMIC_SEQ_CST);
    bool refilled = true;
    for (unsigned pauses = 0; pauses < MENDING_MAX_NS / 1000 / PAUSE_US; pauses++) {
        refilled = refilled && refills_suspected(&daemon->refills, inode);
        if (!refilled && __atomic_load_n(&turns->ended, __ATOMIC_SEQ_CST) >= begun)
            return;
        usleep(PAUSE_US);
    }
}

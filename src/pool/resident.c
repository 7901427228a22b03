/* Which pages of a `file` pool the kernel keeps in memory: asking, reading past them, evicting. */
#include "pool_private.h"

#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <unistd.h>

#ifndef SYS_cachestat
#define SYS_cachestat 451 /* Linux 6.5, on every architecture but Alpha */
#endif

/* Read-ahead would bring these in large folios, each of which one store dirties whole. */
void pool_advise_opening(const struct pool *pool)
{
    uint64_t summary = round_down(pool->super.map_at, pool->alignment);
    uint64_t length = pool->super.map_at + pool_summary_size(pool_size(pool)) - summary;
    if (pool->medium != POOL_FILE || pool->options.simulator)
        return;
    (void)madvise(pool->data, pool_lanes_end(&pool->super), MADV_RANDOM);
    (void)madvise(pool->data + summary, length, MADV_RANDOM);
    pool_fetch(pool, OFF(summary), length);
}

static int reopen(const struct pool *pool, int flags)
{
    char path[32];
    (void)snprintf(path, sizeof path, "/proc/self/fd/%d", pool->fd);
    int fd = open(path, O_RDONLY | O_CLOEXEC | flags);
    return fd < 0 ? -errno : fd;
}

int pool_pager_open(struct pool *pool, struct pool_pager *pager)
{
    assert(pool->meta != pool->data);
    /* Waiting for write-back through `pool->fd` would swallow errors that a barrier must see. */
    *pager = (struct pool_pager){.pool = pool, .exact_fd = reopen(pool, 0)};
    TRY(pager->exact_fd);
    (void)posix_fadvise(pager->exact_fd, 0, 0, POSIX_FADV_RANDOM);
    pager->direct_fd = reopen(pool, O_DIRECT);
    /* One fault would otherwise read megabytes, on some disks, of whatever lies around it. */
    pool->private->faults_read_one_page = true;
    (void)madvise(pool->data, pool_size(pool), MADV_RANDOM);
    return 0;
}

void pool_pager_close(struct pool_pager *pager)
{
    close(pager->exact_fd);
    if (pager->direct_fd >= 0)
        close(pager->direct_fd);
}

void pool_resident(const struct pool *pool, pool_off at, unsigned count, uint8_t *pages)
{
    uint64_t unit = pool->alignment, first = round_down(at.v, unit);
    if (mincore(pool->data + first, at.v + count * POOL_PAGE - first, pages) < 0)
        memset(pages, 0, count);
    /* Backwards, as one of the machine's pages may stand for several of the pool's. */
    if (unit != POOL_PAGE)
        for (unsigned page = count; page-- > 0;)
            pages[page] = pages[(at.v + page * POOL_PAGE - first) / unit];
    for (unsigned page = 0; page < count; page++)
        pages[page] &= 1;
}

bool pool_may_be_resident(const struct pool *pool, pool_off at, uint64_t length)
{
    uint64_t range[2] = {at.v, length};
    uint64_t counts[5] = {0};
    /* Through a stacked file system the call sees an empty cache, so the mark must show up too. */
    if (syscall(SYS_cachestat, pool->fd, range, counts, 0) < 0 || counts[0] > 0)
        return true;
    (void)*(const volatile uint8_t *)(pool->data + POOL_MARK_AT);
    range[0] = POOL_MARK_AT;
    range[1] = POOL_PAGE;
    return syscall(SYS_cachestat, pool->fd, range, counts, 0) < 0 || counts[0] == 0;
}

static int read_all(struct pool *pool, int fd, pool_off at, char *out, uint64_t length)
{
    for (uint64_t done = 0; done < length;) {
        ssize_t got =
            TEMP_FAILURE_RETRY(pread(fd, out + done, length - done, (off_t)(at.v + done)));
        if (got < 0)
            return -errno;
        if (got == 0)
            return pool_fail(pool, "its file has been truncated below offset %llu",
                             (unsigned long long)at.v + done);
        done += (uint64_t)got;
    }
    return 0;
}

int pool_read(struct pool_pager *pager, enum pool_reading how, pool_off at, void *out,
              uint64_t length)
{
    struct pool *pool = pager->pool;
    /* A host that needs more alignment than a page refuses, and is then read through its cache. */
    if (how == POOL_READ_PAST && pager->direct_fd >= 0 &&
        (at.v | (uintptr_t)out) % POOL_PAGE == 0 &&
        read_all(pool, pager->direct_fd, at, out, round_up(length, POOL_PAGE)) == 0)
        return POOL_READ_PAST;
    int result =
        read_all(pool, how == POOL_READ_AHEAD ? pool->fd : pager->exact_fd, at, out, length);
    if (result == 0)
        return (int)(how == POOL_READ_AHEAD ? POOL_READ_AHEAD : POOL_READ_EXACT);
    pool_log(pool, LOG_ERR, "cannot read pool '%s' at offset %llu: %s; check its disk",
             pool->private->name, (unsigned long long)at.v, strerror(-result));
    return -EIO;
}

void pool_fetch(const struct pool *pool, pool_off at, uint64_t length)
{
    /* One call reads no more than the disk's read-ahead, which is at least this by default. */
    const uint64_t step = 128 * KIB;
    for (uint64_t done = 0; done < length; done += step)
        (void)posix_fadvise(pool->fd, (off_t)(at.v + done), (off_t)MIN(step, length - done),
                            POSIX_FADV_WILLNEED);
}

void pool_write_behind(struct pool_pager *pager, pool_off at, uint64_t length)
{
    (void)sync_file_range(pager->exact_fd, (off_t)at.v, (off_t)length, SYNC_FILE_RANGE_WRITE);
}

void pool_evict(struct pool_pager *pager, pool_off at, uint64_t length, bool mapped)
{
    struct pool *pool = pager->pool;
    uint64_t first = round_up(at.v, pool->alignment);
    uint64_t end = round_down(at.v + length, pool->alignment);
    /* Unmapping would turn the stand-in for a lost page into zeros. */
    if (first >= end || pool_failure(pool))
        return;
    if (mapped)
        (void)madvise(pool->data + first, end - first, MADV_DONTNEED);
    (void)sync_file_range(pager->exact_fd, (off_t)first, (off_t)(end - first),
                          SYNC_FILE_RANGE_WRITE_AND_WAIT);
    /* Unlike MADV_DONTNEED, this keeps the copies that are ahead of the medium. */
    if (mapped)
        (void)madvise(pool->meta + first, end - first, MADV_PAGEOUT);
    (void)posix_fadvise(pager->exact_fd, (off_t)first, (off_t)(end - first), POSIX_FADV_DONTNEED);
}

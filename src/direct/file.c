/* A client's file: getting and giving up its lease, and reading under it. */
#include <unistd.h>

#include "direct_client.h"

/* The most that Linux reads in one call. */
#define READ_MAX ((uint64_t)0x7ffff000)

void direct_file_init(struct direct_file *file, const struct direct_port *port, snode_id inode)
{
    memset(file, 0, offsetof(struct direct_file, reply));
    file->port = port;
    file->inode = inode;
    pthread_rwlockattr_t attributes;
    pthread_rwlockattr_init(&attributes);
    pthread_rwlockattr_setkind_np(&attributes, PTHREAD_RWLOCK_PREFER_WRITER_NONRECURSIVE_NP);
    pthread_rwlock_init(&file->lock, &attributes);
    pthread_rwlockattr_destroy(&attributes);
}

int file_call(struct direct_file *file, enum direct_operation operation, uint64_t first,
              uint64_t count)
{
    struct direct_request request = {operation, file->inode.v, file->lease, first, count};
    return file->port->call(file->port->context, &request, &file->reply);
}

static void forget_lease(struct direct_file *file)
{
    page_map_clear(&file->map);
    page_map_clear(&file->spare);
    file->kind = 0;
    file->lease = 0;
    file->word = NULL;
}

static void release_locked(struct direct_file *file)
{
    /* A read lease that has ended holds nothing. If the owner has gone, there is nobody to tell. */
    if (file->kind == LEASE_WRITE || lease_lasts(file))
        (void)!file_call(file, DIRECT_RELEASE, 0, 0);
    forget_lease(file);
}

void direct_file_release(struct direct_file *file)
{
    pthread_rwlock_wrlock(&file->lock);
    release_locked(file);
    pthread_rwlock_unlock(&file->lock);
}

void direct_file_destroy(struct direct_file *file)
{
    release_locked(file);
    pthread_rwlock_destroy(&file->lock);
}

static const uint64_t *granted_word(const struct direct_file *file)
{
    return &file->port->board->words[file->reply.place % DIRECT_BOARD_WORDS];
}

static int lease_to_read(struct direct_file *file)
{
    TRY(file_call(file, DIRECT_LEASE_READ, 0, 0));
    file->lease = file->reply.lease;
    file->word = granted_word(file);
    return 0;
}

static int lease_to_write(struct direct_file *file, int (*drain)(void *context), void *context)
{
    TRY(file_call(file, DIRECT_ASK_WRITE, 0, 0));
    file->lease = file->reply.lease;
    int result = drain ? drain(context) : 0;
    if (result < 0) {
        (void)!file_call(file, DIRECT_RELEASE, 0, 0);
        return result;
    }
    TRY(file_call(file, DIRECT_TAKE_WRITE, 0, 0));
    file->log = (struct lease_log *)(file->port->pool->data + file->reply.place);
    file->salt = file->reply.salt;
    file->gate = 0;
    file->spare_base = file->spare_next = file->spare_end = SLOT_SPARE;
    return 0;
}

int direct_file_lease(struct direct_file *file, enum lease_kind kind, int (*drain)(void *context),
                      void *context)
{
    int result = 0;
    pthread_rwlock_wrlock(&file->lock);
    if (!lease_lasts(file) || (kind == LEASE_WRITE && file->kind != LEASE_WRITE)) {
        release_locked(file);
        result = kind == LEASE_WRITE ? lease_to_write(file, drain, context) : lease_to_read(file);
        file->kind = result == 0 ? kind : 0;
        file->size = file->reply.file_size;
        file->pages = file->reply.file_pages;
    }
    pthread_rwlock_unlock(&file->lock);
    return result;
}

int direct_file_let_grow(struct direct_file *file, int fd)
{
    pthread_rwlock_wrlock(&file->lock);
    int result = file->kind == LEASE_WRITE && lease_lasts(file) ? 0 : -EAGAIN;
    if (result == 0 && !holds_word(file)) {
        result = file_call(file, DIRECT_GROW, (uint64_t)fd, (uint64_t)gettid());
        file->word = result == 0 ? granted_word(file) : NULL;
    }
    pthread_rwlock_unlock(&file->lock);
    return result;
}

int file_learn(struct direct_file *file, uint64_t page, uint64_t end)
{
    /* A reply describes at least one whole window, as it has room for an extent to each page. */
    static_assert(DIRECT_EXTENTS_MAX > WINDOW_PAGES, "every reply makes progress");
    for (page = round_down(page, WINDOW_PAGES); page < end; page += WINDOW_PAGES) {
        if (page_map_knows(&file->map, page, page + 1))
            continue;
        TRY(file_call(file, DIRECT_MAP, page, 0));
        TRY(page_map_learn(&file->map, file->port->pool, &file->reply, page, 0));
        if (!page_map_knows(&file->map, page, page + 1))
            return -EPROTO;
    }
    return 0;
}

static void copy_out(const struct direct_file *file, uint64_t offset, uint64_t end,
                     struct cursor *to)
{
    while (offset < end) {
        struct data_run run =
            page_map_find(&file->map, offset / POOL_PAGE, divide_up(end, POOL_PAGE));
        uint64_t stop = MIN(end, (run.page + run.pages) * POOL_PAGE);
        const uint8_t *from = file->port->pool->data + run.at.v + offset % POOL_PAGE;
        while (offset < stop) {
            uint64_t length = stop - offset;
            void *out = cursor_take(to, &length);
            if (run.state == DATA_WRITTEN)
                copy_racy(out, from, length);
            else
                memset(out, 0, length);
            from += length;
            offset += length;
        }
    }
}

/* Gives -ENODATA if the map needs to learn pages and `may_learn` forbids it. */
static ssize_t read_locked(struct direct_file *file, uint64_t offset, const struct iovec *pieces,
                           uint64_t length, bool may_learn)
{
    if (!lease_lasts(file))
        return -EAGAIN;
    if (offset >= file->size || length == 0)
        return 0;
    uint64_t end = offset + MIN(length, file->size - offset);
    if (!page_map_knows(&file->map, offset / POOL_PAGE, divide_up(end, POOL_PAGE))) {
        if (!may_learn)
            return -ENODATA;
        TRY(file_learn(file, offset / POOL_PAGE, divide_up(end, POOL_PAGE)));
    }
    copy_out(file, offset, end, &(struct cursor){pieces, 0});
    /* The pages may have changed, or changed hands, only if the lease ended before this point. */
#ifndef ADAPT_THREAD_SANITIZER
    __atomic_thread_fence(__ATOMIC_ACQUIRE);
#endif
    return lease_lasts(file) ? (ssize_t)(end - offset) : -EAGAIN;
}

ssize_t direct_file_read(struct direct_file *file, uint64_t offset, const struct iovec *pieces,
                         int count)
{
    uint64_t length = pieces_length(pieces, count, READ_MAX);
    if (length > READ_MAX)
        return -EMSGSIZE;
    pthread_rwlock_rdlock(&file->lock);
    ssize_t result = read_locked(file, offset, pieces, length, false);
    pthread_rwlock_unlock(&file->lock);
    if (result == -ENODATA) {
        pthread_rwlock_wrlock(&file->lock);
        result = read_locked(file, offset, pieces, length, true);
        pthread_rwlock_unlock(&file->lock);
    }
    return result < 0 ? result : direct_traffic_count(file->port->traffic, TRAFFIC_READ, result);
}

int direct_file_sync(struct direct_file *file)
{
    pthread_rwlock_wrlock(&file->lock);
    int result = file->kind == LEASE_WRITE && lease_lasts(file) ? 0 : -EAGAIN;
    if (result == 0 && file->port->pool->medium == POOL_FILE)
        result = file_call(file, DIRECT_SYNC, 0, 0);
    pthread_rwlock_unlock(&file->lock);
    return result;
}

int direct_file_status(struct direct_file *file, struct direct_status *status)
{
    pthread_rwlock_rdlock(&file->lock);
    *status = (struct direct_status){.kind = file->kind, .size = file->size, .pages = file->pages};
    if (file->kind == LEASE_WRITE)
        status->time = __atomic_load_n(&file->log->control.time, __ATOMIC_RELAXED);
    int result = lease_lasts(file) ? 0 : -EAGAIN;
    pthread_rwlock_unlock(&file->lock);
    return result;
}

/* What the client's side of the direct layer shares. */
#ifndef ADAPT_DIRECT_CLIENT_H
#define ADAPT_DIRECT_CLIENT_H

#include "direct_log.h"

/* ---- page_map.c. A map is made of windows of 2 MiB, which are unknown at first. ---- */

void page_map_clear(struct page_map *map);
bool page_map_knows(const struct page_map *map, uint64_t page, uint64_t end);
/* Takes in those windows of a reply that it does not know; `base` is subtracted from its pages. */
int page_map_learn(struct page_map *map, const struct pool *pool, const struct direct_reply *reply,
                   uint64_t first, uint64_t base) MUST_CHECK;
/* The run at a known `page`, cut at `end`. */
struct data_run page_map_find(const struct page_map *map, uint64_t page, uint64_t end);
/* Makes sure that page_map_set cannot fail for the range. */
int page_map_reserve(struct page_map *map, uint64_t page, uint64_t end) MUST_CHECK;
void page_map_set(struct page_map *map, const struct data_run *run);

/* ---- file.c. The file's lock is held, and for writing by those that call the owner. ---- */

static inline bool holds_word(const struct direct_file *file)
{
    return file->word && __atomic_load_n(file->word, __ATOMIC_SEQ_CST) == file->lease;
}

static inline bool lease_lasts(const struct direct_file *file)
{
    if (file->kind == LEASE_WRITE)
        return !(__atomic_load_n(&file->log->control.gate, __ATOMIC_ACQUIRE) & GATE_REVOKED) &&
               direct_owner_lives(file->port->board);
    return file->kind == LEASE_READ && holds_word(file) && direct_owner_lives(file->port->board);
}

/* The reply is in `file->reply`. */
int file_call(struct direct_file *file, enum direct_operation operation, uint64_t first,
              uint64_t count) MUST_CHECK;
/* Makes the map know these pages. */
int file_learn(struct direct_file *file, uint64_t page, uint64_t end) MUST_CHECK;

/* A place in an array of pieces. */
struct cursor {
    const struct iovec *piece;
    size_t used;
};

/* Takes up to `*length` contiguous bytes, of which there must be some left. */
static inline void *cursor_take(struct cursor *cursor, uint64_t *length)
{
    while (cursor->used == cursor->piece->iov_len)
        *cursor = (struct cursor){cursor->piece + 1, 0};
    void *bytes = (char *)cursor->piece->iov_base + cursor->used;
    *length = MIN(*length, cursor->piece->iov_len - cursor->used);
    cursor->used += *length;
    return bytes;
}

/* Their total length, or more than `limit` if it is. */
static inline uint64_t pieces_length(const struct iovec *pieces, int count, uint64_t limit)
{
    uint64_t length = 0;
    for (int i = 0; i < count && length <= limit; i++)
        length += MIN(pieces[i].iov_len, limit + 1);
    return length;
}

#endif

/* Reading a file's bytes, size and layout. */
#include <string.h>

#include "data_private.h"

#define READ_MAX GIB

/* What holes are read from. Never written; it is not const so that it takes no room on disk. */
static uint8_t zeros[MIB];

int data_stat(struct data *data, struct tx *tx, snode_id id, struct data_info *info)
{
    struct file file;
    TRY(file_load(data, tx, id, &file));
    *info = (struct data_info){
        .size = file.map.size,
        .pages = file.map.pages,
        .trimming = file.map.flags & MAP_HAS_DEAD,
        .leased = file.map.flags & MAP_LEASED,
        .pinned = file.map.pins,
    };
    return 0;
}

static uint64_t readable(const struct file *file, uint64_t offset, uint64_t length)
{
    return offset < file->map.size ? MIN(MIN(length, READ_MAX), file->map.size - offset) : 0;
}

/* The first piece of [offset, end) that is contiguous in the pool, or in `zeros`. */
static int next_piece(struct file *file, uint64_t offset, uint64_t end, struct iovec *piece)
{
    struct data_run run;
    TRY(file_find(file, offset / POOL_PAGE, divide_up(end, POOL_PAGE), &run));
    uint64_t length = MIN(end, run_end(&run) * POOL_PAGE) - offset;
    if (run.state == DATA_WRITTEN)
        *piece = (struct iovec){file->tx->pool->data + run_place(&run, offset).v, length};
    else
        *piece = (struct iovec){zeros, MIN(length, sizeof(zeros) - offset % POOL_PAGE)};
    return 0;
}

/* The whole range from the file's region, if it has more pieces than `first`. Otherwise NULL. */
static const uint8_t *whole_from_region(struct file *file, uint64_t offset, uint64_t length,
                                        const struct iovec *first)
{
    if (first->iov_len == length || first->iov_base == zeros || !rcu_inside())
        return NULL;
    return region_read(file, offset, length);
}

int data_read(struct data *data, struct tx *tx, snode_id id, uint64_t offset, size_t length,
              struct vec *pieces)
{
    struct file file;
    pieces->count = 0;
    TRY(file_load(data, tx, id, &file));
    length = readable(&file, offset, length);

    for (uint64_t done = 0; done < length;) {
        struct iovec *piece = vec_append(pieces, sizeof(*piece), 1);
        if (!piece)
            return -ENOMEM;
        TRY(next_piece(&file, offset + done, offset + length, piece));
        /* On `file` the caller must know where each piece lies, to manage the pages under it. */
        bool by_table = done || tx->pool->medium == POOL_FILE;
        const uint8_t *whole = by_table ? NULL : whole_from_region(&file, offset, length, piece);
        if (whole)
            *piece = (struct iovec){(void *)whole, length};
        done += piece->iov_len;
    }
    return (int)length;
}

static int copy_out(struct file *file, uint64_t offset, uint8_t *out, uint64_t length)
{
    for (uint64_t done = 0; done < length;) {
        struct iovec piece;
        TRY(next_piece(file, offset + done, offset + length, &piece));
        const uint8_t *whole = done ? NULL : whole_from_region(file, offset, length, &piece);
        if (whole)
            piece = (struct iovec){(void *)whole, length};
        if (piece.iov_base == zeros)
            memset(out + done, 0, piece.iov_len);
        else
            copy_racy(out + done, piece.iov_base, piece.iov_len);
        done += piece.iov_len;
    }
    return (int)length;
}

int data_read_into(struct data *data, struct tx *tx, snode_id id, uint64_t offset, void *out,
                   size_t length)
{
    struct file file;
    TRY(file_load(data, tx, id, &file));
    rcu_enter();
    int result = copy_out(&file, offset, out, readable(&file, offset, length));
    rcu_leave();
    return result;
}

int data_seek(struct data *data, struct tx *tx, snode_id id, uint64_t offset, bool hole,
              uint64_t *found)
{
    struct file file;
    TRY(file_load(data, tx, id, &file));
    if (offset >= file.map.size)
        return -ENXIO;
    uint64_t end = divide_up(file.map.size, POOL_PAGE);
    for (uint64_t page = offset / POOL_PAGE; page < end;) {
        struct data_run run;
        TRY(file_find(&file, page, end, &run));
        if ((run.state != DATA_WRITTEN) == hole) {
            *found = MAX(offset, page * POOL_PAGE);
            return 0;
        }
        page = run_end(&run);
    }
    *found = file.map.size;
    return hole ? 0 : -ENXIO;
}

int data_run_at(struct data *data, struct tx *tx, snode_id id, uint64_t page, uint64_t end,
                struct data_run *run)
{
    if (page >= end || end > DATA_PAGES_MAX)
        return -EINVAL;
    struct file file;
    TRY(file_load(data, tx, id, &file));
    return file_find(&file, page, end, run);
}

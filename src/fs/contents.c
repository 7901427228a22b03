/* Reading and changing a regular file's bytes, each change together with its times. */
#include <fcntl.h>
#include <unistd.h>

#include "fs_inode.h"

#define COPY_MAX GIB

static int load_file(struct fs *fs, struct tx *tx, snode_id id, struct inode *out)
{
    TRY(inode_load(fs, tx, id, out));
    if (inode_type(out) == S_IFREG)
        return 0;
    return inode_is_directory(out) ? -EISDIR : -EINVAL;
}

/* ---- Reading ---- */

static int read_pieces_in(struct fs *fs, struct tx *tx, snode_id id, uint64_t offset, size_t size,
                          struct inode *inode, struct vec *pieces)
{
    TRY(load_file(fs, tx, id, inode));
    return data_read(fs->data, tx, id, offset, size, pieces);
}

static int read_pieces(struct fs *fs, snode_id id, uint64_t offset, size_t size,
                       struct inode *inode, struct vec *pieces)
{
    return TX_READ(fs->store.journal, tx, read_pieces_in(fs, tx, id, offset, size, inode, pieces));
}

int fs_read_pieces(struct fs *fs, snode_id inode, uint64_t offset, size_t size,
                   fs_deliver_fn *deliver, void *context)
{
    if (size > FS_READ_MAX)
        return -EINVAL;
    struct iovec storage[64];
    struct vec pieces;
    struct inode loaded;
    vec_init(&pieces, storage, COUNT_OF(storage));
    rcu_enter();
    int length = read_pieces(fs, inode, offset, size, &loaded, &pieces);
    if (length >= 0 && inode_wants_atime(fs, &loaded)) {
        /* Before the answer, for a stat that follows it; outside the section, as commits wait. */
        rcu_leave();
        inode_accessed(fs, &loaded);
        rcu_enter();
        length = read_pieces(fs, inode, offset, size, &loaded, &pieces);
    }
    int result = length < 0 ? length : deliver(context, pieces.items, (int)pieces.count);
    rcu_leave();
    vec_free(&pieces);
    if (length > 0)
        FS_COUNT(fs, bytes_read, (uint64_t)length);
    return result;
}

static int read_in(struct fs *fs, struct tx *tx, snode_id id, uint64_t offset, void *out,
                   size_t size, struct inode *inode)
{
    TRY(load_file(fs, tx, id, inode));
    return data_read_into(fs->data, tx, id, offset, out, size);
}

ssize_t fs_read(struct fs *fs, snode_id inode, uint64_t offset, void *out, size_t size)
{
    struct inode loaded;
    size_t done = 0;
    int length;
    do {
        size_t step = MIN(size - done, DATA_WRITE_MAX);
        length = TX_READ(fs->store.journal, tx,
                         read_in(fs, tx, inode, offset + done, (char *)out + done, step, &loaded));
        TRY(length);
        done += (size_t)length;
    } while (length == DATA_WRITE_MAX);
    inode_accessed(fs, &loaded);
    FS_COUNT(fs, bytes_read, done);
    return (ssize_t)done;
}

static int seek_in(struct fs *fs, struct tx *tx, snode_id id, uint64_t offset, bool hole,
                   uint64_t *found)
{
    struct inode inode;
    TRY(load_file(fs, tx, id, &inode));
    return data_seek(fs->data, tx, id, offset, hole, found);
}

int64_t fs_seek(struct fs *fs, snode_id inode, uint64_t offset, int whence)
{
    if (whence != SEEK_DATA && whence != SEEK_HOLE)
        return -EINVAL;
    uint64_t found = 0;
    TRY(TX_READ(fs->store.journal, tx,
                seek_in(fs, tx, inode, offset, whence == SEEK_HOLE, &found)));
    return (int64_t)found;
}

/* ---- Writing ---- */

struct write {
    const struct fs_caller *caller;
    snode_id inode;
    uint64_t offset;
    const char *bytes;
    size_t size;
    unsigned flags;
    size_t written;
};

/* A write-back cache appends in whole pages, so it repeats bytes that the file already has. */
static int check_appends(struct fs *fs, struct tx *tx, const struct write *write, uint64_t end)
{
    if (write->offset >= end)
        return 0;
    if (!(write->flags & FS_WRITE_KEEP_TIMES))
        return -EPERM;
    size_t overlap = MIN(write->size, end - write->offset);
    char old[POOL_PAGE];
    for (size_t at = 0; at < overlap; at += sizeof(old)) {
        size_t size = MIN(sizeof(old), overlap - at);
        TRY(data_read_into(fs->data, tx, write->inode, write->offset + at, old, size));
        if (memcmp(old, write->bytes + at, size) != 0)
            return -EPERM;
    }
    return 0;
}

static int choose_offset(struct fs *fs, struct tx *tx, const struct inode *inode,
                         const struct write *write, uint64_t *offset)
{
    *offset = write->offset;
    if (!(write->flags & FS_WRITE_AT_END) && !(inode->record.flags & FS_FLAG_APPEND))
        return 0;
    struct data_info info;
    TRY(data_stat(fs->data, tx, write->inode, &info));
    if (!(write->flags & FS_WRITE_AT_END))
        return check_appends(fs, tx, write, info.size);
    *offset = info.size;
    return 0;
}

static int note_change(struct fs *fs, struct tx *tx, const struct fs_caller *caller,
                       struct inode *inode, bool drop_setid)
{
    TRY(inode_drop_privileges(fs, tx, caller, inode, drop_setid));
    return inode_store_modified(tx, inode, fs_now(fs));
}

static int write_in(struct fs *fs, struct tx *tx, struct write *write)
{
    struct inode inode;
    uint64_t offset;
    TRY(load_file(fs, tx, write->inode, &inode));
    TRY(inode_mutable(&inode));
    if (write->size == 0)
        return 0;
    TRY(choose_offset(fs, tx, &inode, write, &offset));
    if (offset >= FS_FILE_SIZE_MAX)
        return -EFBIG;
    write->written = MIN(MIN(write->size, DATA_WRITE_MAX), FS_FILE_SIZE_MAX - offset);
    int result = data_write(fs->data, tx, write->inode, offset, write->bytes, write->written);
    /* A cache's write is old news: the times and the privileges were seen to when it was made. */
    if (result != 0 || (write->flags & FS_WRITE_KEEP_TIMES))
        return result;
    return note_change(fs, tx, write->caller, &inode, write->flags & FS_WRITE_DROP_SETID);
}

ssize_t fs_write(struct fs *fs, const struct fs_caller *caller, snode_id inode, uint64_t offset,
                 const void *bytes, size_t size, unsigned flags)
{
    struct write write = {caller, inode, offset, bytes, size, flags, 0};
    TRY(FS_CHANGE(fs, tx, write_in(fs, tx, &write)));
    FS_COUNT(fs, bytes_written, write.written);
    return (ssize_t)write.written;
}

/* ---- fallocate ---- */

static int punch_in(struct fs *fs, struct tx *tx, snode_id id, uint64_t offset, uint64_t length)
{
    struct inode inode;
    TRY(load_file(fs, tx, id, &inode));
    TRY(inode_unprotected(&inode));
    tx_use_reserve(tx);
    int result = inode_note_trim(fs, tx, id, data_punch(fs->data, tx, id, offset, length));
    if (result >= 0 && result != STEP_AGAIN)
        TRY(note_change(fs, tx, NULL, &inode, false));
    return result;
}

/* Every step is stamped, as the call may end at any of them for lack of space. */
static int allocate_in(struct fs *fs, struct tx *tx, snode_id id, uint64_t offset, uint64_t end,
                       bool keep_size, uint64_t *next)
{
    struct inode inode;
    TRY(load_file(fs, tx, id, &inode));
    TRY(inode_mutable(&inode));
    int result = data_allocate(fs->data, tx, id, offset, end, keep_size, next);
    TRY(result);
    if (result == 0)
        *next = UINT64_MAX;
    return note_change(fs, tx, NULL, &inode, false);
}

int fs_fallocate(struct fs *fs, snode_id inode, int mode, uint64_t offset, uint64_t length)
{
    bool keep_size = mode & FALLOC_FL_KEEP_SIZE;
    int action = mode & ~FALLOC_FL_KEEP_SIZE;
    bool punches = action == FALLOC_FL_PUNCH_HOLE && keep_size;
    if (length == 0 || offset > INT64_MAX || length > INT64_MAX)
        return -EINVAL;
    if (action != 0 && action != FALLOC_FL_ZERO_RANGE && !punches)
        return -EOPNOTSUPP;
    uint64_t end = offset + length;
    if (end > FS_FILE_SIZE_MAX)
        return -EFBIG;
    if (action != 0)
        TRY(fs_finish(fs, inode, FS_CHANGE(fs, tx, punch_in(fs, tx, inode, offset, length))));
    for (uint64_t next = offset; !punches && next != UINT64_MAX; offset = next)
        TRY(FS_CHANGE(fs, tx, allocate_in(fs, tx, inode, offset, end, keep_size, &next)));
    return 0;
}

/* ---- Copying ---- */

struct copy {
    snode_id from, to;
    uint64_t from_offset, to_offset, length;
    uint64_t done; /* by earlier steps */
    uint64_t step;
    struct inode source;
};

static int copy_in(struct fs *fs, struct tx *tx, struct copy *copy)
{
    struct inode target;
    struct data_info info;
    TRY(load_file(fs, tx, copy->from, &copy->source));
    TRY(load_file(fs, tx, copy->to, &target));
    TRY(inode_unprotected(&target));
    if (copy->done == 0) {
        /* Once only, or a copy within one file would chase its own end. */
        TRY(data_stat(fs->data, tx, copy->from, &info));
        copy->length = MIN(copy->length, info.size - MIN(info.size, copy->from_offset));
    }
    copy->step = 0;
    if (copy->length == 0)
        return 0;
    int result = data_copy(fs->data, tx, copy->from, copy->from_offset + copy->done, copy->to,
                           copy->to_offset + copy->done, copy->length - copy->done, &copy->step);
    return result != 0 || copy->step == 0 ? result : note_change(fs, tx, NULL, &target, false);
}

ssize_t fs_copy(struct fs *fs, snode_id from, uint64_t from_offset, snode_id to, uint64_t to_offset,
                uint64_t length)
{
    if (to_offset >= FS_FILE_SIZE_MAX)
        return -EFBIG;
    struct copy copy = {.from = from,
                        .to = to,
                        .from_offset = from_offset,
                        .to_offset = to_offset,
                        .length = MIN(MIN(length, COPY_MAX), FS_FILE_SIZE_MAX - to_offset)};
    int result;
    do {
        result = FS_CHANGE(fs, tx, copy_in(fs, tx, &copy));
        copy.done += result == 0 ? copy.step : 0;
    } while (result == 0 && copy.step > 0 && copy.done < copy.length);
    if (copy.done == 0)
        return result;
    if (result == 0)
        inode_accessed(fs, &copy.source);
    FS_COUNT(fs, bytes_written, copy.done);
    return (ssize_t)copy.done;
}

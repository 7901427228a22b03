/*
 * libadapt's direct files: reading and writing the files of a mounted pool with no system call, and
 * computing on them in place. This header is their manual.
 *
 * A process that may open the pool's file for writing, and is run by the user who made the mount or
 * uses a mount that root made, gets direct access. For any other, the same calls go through the
 * mount. Either way, once a write has returned every later read and stat sees it, by any way in.
 *
 * Every call that can fail returns 0 or more, or a negative errno as the system call of the same
 * name would. Handles may be shared by threads, but do not survive fork(). If the mount's daemon
 * dies, calls give -ENOTCONN or -ECONNABORTED.
 */
#ifndef ADAPT_FILE_H
#define ADAPT_FILE_H

#include <sys/types.h>

#include "adapt.h"

#ifdef __cplusplus
extern "C" {
#endif

/* ---- Mounts ---- */

typedef struct adapt_mount adapt_mount;

/*
 * `path` is any file or directory of the mount; -EMEDIUMTYPE if it is not on an adaptfs mount.
 * `message`, which may be NULL, says why the call failed, or why access is not direct.
 */
int adapt_mount_open(const char *path, adapt_mount **mount, adapt_message *message);
/* Close its files first. Accepts NULL. */
void adapt_mount_close(adapt_mount *mount);
/* 1 or 0. */
int adapt_mount_is_direct(const adapt_mount *mount);

/* ---- Files ---- */

typedef struct adapt_file adapt_file;

/*
 * As open(2), with O_RDONLY, O_WRONLY or O_RDWR and any of O_CREAT, O_EXCL, O_TRUNC and O_NOFOLLOW.
 * -EXDEV if the file is not on this mount, and -EINVAL if it is not a regular file.
 */
int adapt_file_open(adapt_mount *mount, const char *path, int flags, mode_t mode,
                    adapt_file **file);
/* Also unmaps. Frees the handle whatever it returns. Accepts NULL. */
int adapt_file_close(adapt_file *file);

/*
 * With direct access a write of up to this size is all or nothing, for a crash and for every
 * adapt_file_read of up to this size. Larger calls work, in parts of this size. A write past the
 * end goes through the mount while the file is open anywhere else.
 */
#define ADAPT_FILE_ATOMIC_MAX ((size_t)1 << 20)

/* These give the count of bytes. That of a read is short only at the end of the file. */
ssize_t adapt_file_read(adapt_file *file, void *out, size_t size, uint64_t offset);
ssize_t adapt_file_write(adapt_file *file, const void *bytes, size_t size, uint64_t offset);
ssize_t adapt_file_append(adapt_file *file, const void *bytes, size_t size);

int adapt_file_size(adapt_file *file, uint64_t *size);
/* As fsync. Only a `file` pool needs it: on the others a write is durable when it returns. */
int adapt_file_sync(adapt_file *file);

/* ---- In-file execution ----
 *
 * A region is the whole file as one range of addresses: the pool's own pages, with no copy and no
 * cache in between. Making it costs by the file's extents, not by its size. While it is held the
 * extents stay where they are, so shrinking the file or punching it gives ETXTBSY, to anybody.
 *
 * Stores are not atomic. They are durable, and certain to be seen by others, once
 * adapt_file_persist has returned. Bytes past `size` are not part of the file.
 *
 * A file that is open for writing has its holes allocated, and gives a region that can be stored
 * to. A read-only region shows zeros for what were holes when it was made. Without direct access,
 * or for a file in too many fragments, the region is a shared mapping of the mount.
 *
 * One thread at a time may map, grow or unmap a file, while no other persists it.
 */

typedef struct adapt_region {
    void *base; /* NULL if `size` is 0 */
    uint64_t size;
} adapt_region;

/* The file must be open for reading. A second call takes in what the file has grown by. */
int adapt_file_map(adapt_file *file, adapt_region *region);
/* Lengthens the file with zeros if it is shorter than `size`, and maps it. The base may move. */
int adapt_file_grow(adapt_file *file, uint64_t size, adapt_region *region);
/* -ERANGE for bytes outside the region. */
int adapt_file_persist(adapt_file *file, uint64_t offset, uint64_t size);
void adapt_file_unmap(adapt_file *file);

#ifdef __cplusplus
}
#endif

#endif

/* libc's calls that read, write, seek and sync. */
#include <sys/mman.h>
#include <sys/sendfile.h>
#include <sys/uio.h>

#include "shim.h"

/* The fortified forms, which libc declares only to programs that are built to use them. */
EXPORT ssize_t __read_chk(int fd, void *out, size_t size, size_t capacity);
EXPORT ssize_t __pread_chk(int fd, void *out, size_t size, off_t offset, size_t capacity);
ssize_t __pread64_chk(int fd, void *out, size_t size, off_t offset, size_t capacity);

static ssize_t pass_on_plain(const struct transfer *transfer)
{
    void *bytes = transfer->pieces->iov_base;
    size_t size = transfer->pieces->iov_len;
    int fd = transfer->fd;
    if (transfer->offset == AT_POSITION)
        return transfer->writes ? NEXT(write)(fd, bytes, size) : NEXT(read)(fd, bytes, size);
    return transfer->writes ? NEXT(pwrite)(fd, bytes, size, transfer->offset)
                            : NEXT(pread)(fd, bytes, size, transfer->offset);
}

static ssize_t pass_on_vectored(const struct transfer *transfer)
{
    if (transfer->offset == AT_POSITION)
        return (transfer->writes ? NEXT(writev) : NEXT(readv))(transfer->fd, transfer->pieces,
                                                               transfer->count);
    return (transfer->writes ? NEXT(pwritev) : NEXT(preadv))(transfer->fd, transfer->pieces,
                                                             transfer->count, transfer->offset);
}

static ssize_t plain(int fd, bool writes, void *bytes, size_t size, off_t offset)
{
    struct iovec piece = {bytes, size};
    return transfer_run(&(struct transfer){fd, writes, true, &piece, 1, offset, pass_on_plain});
}

static ssize_t vectored(int fd, bool writes, const struct iovec *pieces, int count, off_t offset)
{
    return transfer_run(
        &(struct transfer){fd, writes, false, pieces, count, offset, pass_on_vectored});
}

EXPORT ssize_t read(int fd, void *buf, size_t nbytes)
{
    return plain(fd, false, buf, nbytes, AT_POSITION);
}

EXPORT ssize_t write(int fd, const void *buf, size_t n)
{
    return plain(fd, true, (void *)buf, n, AT_POSITION);
}

EXPORT ssize_t pread(int fd, void *buf, size_t nbytes, off_t offset)
{
    return offset < 0 ? NEXT(pread)(fd, buf, nbytes, offset)
                      : plain(fd, false, buf, nbytes, offset);
}

EXPORT ssize_t pwrite(int fd, const void *buf, size_t n, off_t offset)
{
    return offset < 0 ? NEXT(pwrite)(fd, buf, n, offset) : plain(fd, true, (void *)buf, n, offset);
}

EXPORT ssize_t readv(int fd, const struct iovec *iovec, int count)
{
    return vectored(fd, false, iovec, count, AT_POSITION);
}

EXPORT ssize_t writev(int fd, const struct iovec *iovec, int count)
{
    return vectored(fd, true, iovec, count, AT_POSITION);
}

EXPORT ssize_t preadv(int fd, const struct iovec *iovec, int count, off_t offset)
{
    return offset < 0 ? NEXT(preadv)(fd, iovec, count, offset)
                      : vectored(fd, false, iovec, count, offset);
}

EXPORT ssize_t pwritev(int fd, const struct iovec *iovec, int count, off_t offset)
{
    return offset < 0 ? NEXT(pwritev)(fd, iovec, count, offset)
                      : vectored(fd, true, iovec, count, offset);
}

EXPORT ssize_t preadv2(int fp, const struct iovec *iovec, int count, off_t offset, int flags)
{
    return flags || offset < AT_POSITION ? NEXT(preadv2)(fp, iovec, count, offset, flags)
                                         : vectored(fp, false, iovec, count, offset);
}

EXPORT ssize_t pwritev2(int fd, const struct iovec *iodev, int count, off_t offset, int flags)
{
    if (!flags && offset >= AT_POSITION)
        return vectored(fd, true, iodev, count, offset);
    descriptor_hand_to_kernel(fd, false);
    return NEXT(pwritev2)(fd, iodev, count, offset, flags);
}

ssize_t __read_chk(int fd, void *out, size_t size, size_t capacity)
{
    return size > capacity ? NEXT(__read_chk)(fd, out, size, capacity) : read(fd, out, size);
}

ssize_t __pread_chk(int fd, void *out, size_t size, off_t offset, size_t capacity)
{
    return size > capacity ? NEXT(__pread_chk)(fd, out, size, offset, capacity)
                           : pread(fd, out, size, offset);
}

EXPORT off_t lseek(int fd, off_t offset, int whence)
{
    off_t size, target;
    if (whence == SEEK_END && lease_size(fd, &size) &&
        !__builtin_add_overflow(size, offset, &target))
        return NEXT(lseek)(fd, target, SEEK_SET);
    return NEXT(lseek)(fd, offset, whence);
}

EXPORT int fsync(int fd)
{
    return lease_sync(fd) ? 0 : NEXT(fsync)(fd);
}

EXPORT int fdatasync(int fildes)
{
    return lease_sync(fildes) ? 0 : NEXT(fdatasync)(fildes);
}

/* ---- Calls in which the kernel trusts the size that it remembers ---- */

EXPORT void *mmap(void *addr, size_t len, int prot, int flags, int fd, off_t offset)
{
    if (!(flags & MAP_ANONYMOUS))
        descriptor_hand_to_kernel(fd, true);
    return NEXT(mmap)(addr, len, prot, flags, fd, offset);
}

EXPORT ssize_t sendfile(int out_fd, int in_fd, off_t *offset, size_t count)
{
    descriptor_hand_to_kernel(in_fd, false);
    return NEXT(sendfile)(out_fd, in_fd, offset, count);
}

EXPORT ssize_t splice(int fdin, off64_t *offin, int fdout, off64_t *offout, size_t len,
                      unsigned flags)
{
    descriptor_hand_to_kernel(fdin, false);
    return NEXT(splice)(fdin, offin, fdout, offout, len, flags);
}

EXPORT ssize_t copy_file_range(int infd, off64_t *pinoff, int outfd, off64_t *poutoff,
                               size_t length, unsigned flags)
{
    descriptor_hand_to_kernel(infd, false);
    return NEXT(copy_file_range)(infd, pinoff, outfd, poutoff, length, flags);
}

ALIAS(pread64, pread);
ALIAS(pwrite64, pwrite);
ALIAS(preadv64, preadv);
ALIAS(pwritev64, pwritev);
ALIAS(preadv64v2, preadv2);
ALIAS(pwritev64v2, pwritev2);
ALIAS(__pread64_chk, __pread_chk);
ALIAS(lseek64, lseek);
ALIAS(mmap64, mmap);
ALIAS(sendfile64, sendfile);

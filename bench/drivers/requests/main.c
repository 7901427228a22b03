/*
 * Times calls that no cache can answer, so that each costs the same FUSE requests on any daemon.
 *
 * usage: requests CALLS
 *
 * Works in the current directory, makes each call so many times, and prints "NAME MICROSECONDS".
 */
#include <err.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/vfs.h>
#include <sys/xattr.h>
#include <unistd.h>

#include "base.h"

#define BLOCK (4 * KIB)
#define FILE_BLOCKS 4096

struct subject {
    int fd;
    int direct_fd;
    pid_t process;
    char *block;
};

/* The process ID keeps the names of one run from being known to the kernel in the next. */
static const char *name(char out[static 48], pid_t process, const char *kind, unsigned step)
{
    (void)snprintf(out, 48, "%s%d.%u", kind, process, step);
    return out;
}
#define NAME(kind, step) name((char[48]){0}, subject->process, kind, step)

static off_t random_block(unsigned step)
{
    return (off_t)(hash_mix(step + 1) % FILE_BLOCKS * BLOCK);
}

static bool do_lookup(const struct subject *subject, unsigned step)
{
    return access(NAME("absent", step), F_OK) < 0 && errno == ENOENT;
}

static bool do_getattr(const struct subject *subject, unsigned step)
{
    struct statx status;

    (void)step;
    return statx(subject->fd, "", AT_EMPTY_PATH | AT_STATX_FORCE_SYNC, STATX_SIZE, &status) == 0;
}

static bool do_setattr(const struct subject *subject, unsigned step)
{
    return futimens(subject->fd, (struct timespec[]){{step, 0}, {step, 0}}) == 0;
}

static bool do_getxattr(const struct subject *subject, unsigned step)
{
    (void)step;
    return fgetxattr(subject->fd, "user.absent", NULL, 0) < 0 && errno == ENODATA;
}

static bool do_statfs(const struct subject *subject, unsigned step)
{
    struct statfs space;

    (void)step;
    return fstatfs(subject->fd, &space) == 0;
}

static bool do_read(const struct subject *subject, unsigned step)
{
    return pread(subject->direct_fd, subject->block, BLOCK, random_block(step)) == BLOCK;
}

static bool do_write(const struct subject *subject, unsigned step)
{
    return pwrite(subject->fd, subject->block, BLOCK, random_block(step)) == BLOCK;
}

static bool do_mknod(const struct subject *subject, unsigned step)
{
    return mknod(NAME("made", step), S_IFREG | 0644, 0) == 0;
}

static bool do_rename(const struct subject *subject, unsigned step)
{
    return rename(NAME("made", step), NAME("moved", step)) == 0;
}

static bool do_unlink(const struct subject *subject, unsigned step)
{
    return unlink(NAME("moved", step)) == 0;
}

static const struct {
    const char *name;
    bool (*step)(const struct subject *subject, unsigned step);
} calls[] = {
    {"lookup", do_lookup},     {"getattr", do_getattr}, {"setattr", do_setattr},
    {"getxattr", do_getxattr}, {"statfs", do_statfs},   {"read", do_read},
    {"write", do_write},       {"mknod", do_mknod},     {"rename", do_rename},
    {"unlink", do_unlink},
};

static struct subject lay_out(void)
{
    struct subject subject = {.fd = open("subject", O_RDWR | O_CREAT, 0644),
                              .direct_fd = open("subject", O_RDONLY | O_DIRECT),
                              .process = getpid(),
                              .block = aligned_alloc(BLOCK, BLOCK)};

    if (subject.fd < 0 || subject.direct_fd < 0 || !subject.block)
        err(1, "subject");
    memset(subject.block, 'x', BLOCK);
    for (unsigned block = 0; block < FILE_BLOCKS; block++)
        if (pwrite(subject.fd, subject.block, BLOCK, (off_t)(block * BLOCK)) != BLOCK)
            err(1, "subject");
    return subject;
}

int main(int argc, char **argv)
{
    unsigned count = argc == 2 ? (unsigned)strtoul(argv[1], NULL, 10) : 0;

    if (count == 0)
        errx(2, "usage: requests CALLS");
    struct subject subject = lay_out();
    for (size_t i = 0; i < COUNT_OF(calls); i++) {
        uint64_t began = monotonic_ns();
        for (unsigned step = 0; step < count; step++)
            if (!calls[i].step(&subject, step))
                err(1, "%s", calls[i].name);
        printf("%s %.3f\n", calls[i].name, (double)(monotonic_ns() - began) / 1e3 / count);
    }
    free(subject.block);
    return 0;
}

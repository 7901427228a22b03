/*
 * Makes seeded calls of every kind on a few descriptors of two files, and prints what each gave.
 * The transcript must be the same on any file system, with adapt-run or without. The program has an
 * allocator of its own, which aborts if it is entered twice or given another's block.
 *
 * usage: direct_transcript SEED STEPS CHILD
 *
 * CHILD is a build of this program, which is started with no steps to use a descriptor.
 */
#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/sendfile.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <sys/wait.h>
#include <unistd.h>

#include "base.h"

#define FIRST_FD 10
#define FDS 5
#define SPAN 300000

/* ---- The allocator: a mapping for each block, with a mark and the size in the page before ---- */

#define HEAD 4096
#define MARK 0x616c6c6f63U

static bool allocating;

void *malloc(size_t size)
{
    if (__atomic_exchange_n(&allocating, true, __ATOMIC_ACQUIRE))
        abort();
    size_t *head =
        mmap(NULL, HEAD + size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    __atomic_store_n(&allocating, false, __ATOMIC_RELEASE);
    if (head == MAP_FAILED)
        return NULL;
    head[0] = MARK;
    head[1] = size;
    return (char *)head + HEAD;
}

static size_t size_of(void *block)
{
    const size_t *head = (const size_t *)((uintptr_t)block - HEAD);
    if (head[0] != MARK)
        abort();
    return head[1];
}

void free(void *block)
{
    if (block)
        munmap((void *)((uintptr_t)block - HEAD), HEAD + size_of(block));
}

void *calloc(size_t count, size_t size)
{
    return malloc(count * size);
}

void *aligned_alloc(size_t alignment, size_t size)
{
    return alignment <= HEAD ? malloc(size) : NULL;
}

void *realloc(void *block, size_t size)
{
    void *larger = malloc(size);
    if (larger && block) {
        memcpy(larger, block, MIN(size, size_of(block)));
        free(block);
    }
    return larger;
}

/* ---- The calls ---- */

static uint64_t seed;
static const char *child;
static char bytes[100000];

static long draw(long limit)
{
    return (long)(hash_mix(++seed) % (uint64_t)limit);
}

/* A sum of the first `count` bytes, or the failure. */
static long sum_of(long count)
{
    uint64_t sum = (uint64_t)count;
    for (long i = 0; i < count; i++)
        sum = sum * 31 + (uint8_t)bytes[i];
    return count < 0 ? count : (long)(sum >> 1);
}

static void open_as(int fd)
{
    static const int modes[] = {O_RDWR, O_RDWR, O_RDWR, O_RDONLY, O_WRONLY, O_RDWR | O_APPEND};
    const char *name = draw(3) ? "first" : "second";
    int fresh = open(name, modes[draw(COUNT_OF(modes))] | O_CREAT, 0644);
    if (fresh < 0 || dup2(fresh, fd) < 0 || close(fresh) < 0)
        err(1, "opening %s", name);
}

static long transfer(int fd, long kind, size_t size, off_t offset)
{
    struct iovec pieces[] = {{bytes, size / 3}, {NULL, 0}, {bytes + size / 3, size - size / 3}};
    switch (kind) {
    case 0:
        return write(fd, bytes, size);
    case 1:
        return pwrite(fd, bytes, size, offset);
    case 2:
        return writev(fd, pieces, 3);
    case 3:
        return pwritev(fd, pieces, 3, offset);
    case 4:
        return pwritev2(fd, pieces, 3, draw(2) ? offset : -1, 0);
    case 5:
        return sum_of(read(fd, bytes, size));
    case 6:
        return sum_of(pread(fd, bytes, size, offset));
    case 7:
        return sum_of(readv(fd, pieces, 3));
    case 8:
        return sum_of(preadv(fd, pieces, 3, offset));
    default:
        return sum_of(preadv2(fd, pieces, 3, draw(2) ? offset : -1, 0));
    }
}
#define TRANSFERS 10

static long size_by(int fd, bool by_path)
{
    struct stat status;
    return (by_path ? stat("first", &status) : fstat(fd, &status)) < 0 ? -1 : status.st_size;
}

static long use_stream(int fd, size_t size)
{
    int copy = dup(fd), flags = fcntl(fd, F_GETFL) & O_ACCMODE;
    FILE *stream = fdopen(copy, flags == O_RDONLY ? "r" : draw(4) ? "w" : "a");
    /* How far a stream reads ahead depends on its buffer, and that on the file system. */
    static char buffer[1024];
    if (!stream || setvbuf(stream, buffer, _IOFBF, sizeof(buffer)) != 0)
        err(1, "fdopen");
    long result = flags == O_RDONLY ? sum_of((long)fread(bytes, 1, size, stream))
                                    : (long)fwrite(bytes, 1, size, stream);
    return fclose(stream) == 0 ? result : -1;
}

/* Only the second file, as a file that has been mapped goes direct less. */
static long use_mapping(size_t size)
{
    int fd = open("second", O_RDWR | O_CREAT, 0644);
    long length = size_by(fd, false), result = 0;
    char *mapping =
        length ? mmap(NULL, (size_t)length, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0) : MAP_FAILED;
    if (mapping != MAP_FAILED) {
        size = MIN(size, (size_t)length);
        result = sum_of((long)size);
        memcpy(bytes, mapping + (size_t)length - size, size);
        result ^= sum_of((long)size);
        mapping[draw(length)] = 'm';
        munmap(mapping, (size_t)length);
    }
    close(fd);
    return result;
}

static long send_to_pipe(int fd, off_t offset)
{
    int ends[2];
    if (pipe(ends) < 0)
        err(1, "pipe");
    long result = sendfile(ends[1], fd, &offset, 4000);
    close(ends[1]);
    result = result < 0 ? 0 : sum_of(read(ends[0], bytes, sizeof(bytes)));
    close(ends[0]);
    return result;
}

static int use_inherited(int fd)
{
    long result = read(fd, bytes, 7);
    result += write(fd, "child", 5);
    result += pwrite(fd, "here", 4, 50);
    return (int)(result & 0x7f);
}

/* NOLINTBEGIN(clang-analyzer-unix.Vfork,clang-analyzer-security.insecureAPI.vfork) */
static long use_child(int fd, long kind)
{
    int status;
    pid_t pid = kind == 0 ? vfork() : fork();
    if (pid == 0 && kind == 1)
        _exit(use_inherited(fd));
    if (pid == 0) {
        dup2(fd, FIRST_FD);
        close(FIRST_FD + 1);
        execl(child, child, NULL);
        _exit(255);
    }
    return waitpid(pid, &status, 0) < 0 ? -1 : status;
}
/* NOLINTEND(clang-analyzer-unix.Vfork,clang-analyzer-security.insecureAPI.vfork) */

static long other_call(int fd, long kind, size_t size, off_t offset)
{
    int other = FIRST_FD + (int)draw(FDS);
    switch (kind) {
    case 0:
        return ftruncate(fd, offset);
    case 1:
        return draw(2) ? dup2(other, fd) : dup3(other, fd, 0);
    case 2:
        open_as(fd);
        return 0;
    case 3:
        return fcntl(fd, F_SETFL, draw(3) ? 0 : O_APPEND);
    case 4:
        return draw(2) ? syscall(SYS_write, fd, bytes, size)
                       : sum_of(syscall(SYS_read, fd, bytes, size));
    case 5:
        return use_stream(fd, size);
    case 6:
        return use_mapping(size);
    case 7:
        return send_to_pipe(fd, offset);
    case 8:
        return use_child(fd, draw(3));
    case 9:
        if (other == fd)
            return 0;
        if ((draw(2) ? close(fd) : syscall(SYS_close, fd)) < 0)
            return -1;
        return fcntl(other, F_DUPFD, fd);
    default:
        /* As a daemon does, which takes adapt-run's own descriptor away. */
        if (draw(8) == 0)
            closefrom(FIRST_FD + FDS);
        return 0;
    }
}
#define OTHER_CALLS 11

static long make_call(int fd, long kind)
{
    size_t size = (size_t)draw(draw(8) ? 5000 : (long)sizeof(bytes));
    off_t offset = draw(50) ? draw(SPAN) : -2;
    memset(bytes, 'a' + (int)draw(26), size);
    if (kind < 80)
        return transfer(fd, kind % TRANSFERS, size, offset);
    if (kind < 88)
        return lseek(fd, kind % 2 ? offset : -draw(9000), kind % 2 ? SEEK_SET : SEEK_END);
    if (kind < 92)
        return size_by(fd, kind == 88);
    if (kind < 94)
        return kind % 2 ? fsync(fd) : fdatasync(fd);
    return other_call(fd, draw(OTHER_CALLS), size, offset);
}

int main(int argc, char **argv)
{
    if (argc == 1)
        return use_inherited(FIRST_FD);
    if (argc != 4)
        errx(2, "usage: direct_transcript SEED STEPS CHILD");
    seed = strtoull(argv[1], NULL, 10) << 32;
    child = argv[3];
    for (int fd = FIRST_FD; fd < FIRST_FD + FDS; fd++)
        open_as(fd);
    for (long step = strtol(argv[2], NULL, 10); step > 0; step--) {
        int fd = FIRST_FD + (int)draw(FDS);
        long kind = draw(100), result = make_call(fd, kind);
        int failure = result < 0 ? errno : 0;
        printf("call %ld on %d: %ld, errno %d, at %ld\n", kind, fd, result, failure,
               (long)lseek(fd, 0, SEEK_CUR));
    }
    return 0;
}

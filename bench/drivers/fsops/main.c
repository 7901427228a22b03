/*
 * Times single file operations from one thread.
 *
 * usage: fsops DIRECTORY FILE_SIZE SECONDS OPERATION...
 *
 * Each operation runs for about SECONDS, and prints "OPERATION MICROSECONDS". The first run in a
 * directory lays out the files, writes them whole and reads them, so that all later ones are warm.
 */
#include <err.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "../common/checked.h"
#include "base.h"

#define BLOCK (4 * KIB)
#define WARM_FILES 1000U
#define NEW_FILES_MAX 50000U
#define BATCH 16U

struct run {
    int fd;
    uint64_t size;
    uint64_t random;
    uint64_t made;    /* files that `create` has left for `rename` and `unlink` */
    uint64_t renamed; /* those of them that have their second name */
    char *buffer;
};

static const char *name(char out[static 32], const char *prefix, uint64_t number)
{
    (void)snprintf(out, 32, "%s%llu", prefix, (unsigned long long)number);
    return out;
}
#define NAME(prefix, number) name((char[32]){0}, prefix, number)

static uint64_t pick(struct run *run, uint64_t limit)
{
    return hash_mix(++run->random) % limit;
}

static void make_file(const struct run *run, const char *path)
{
    int fd = (int)checked(open(path, O_WRONLY | O_CREAT | O_EXCL, 0644), path);
    whole(write(fd, run->buffer, BLOCK), BLOCK, path);
    checked(close(fd), path);
}

static void read_file(const struct run *run, const char *path)
{
    int fd = (int)checked(open(path, O_RDONLY), path);
    whole(read(fd, run->buffer, BLOCK), BLOCK, path);
    checked(close(fd), path);
}

static void do_read(struct run *run, uint64_t step)
{
    (void)step;
    off_t at = (off_t)(pick(run, run->size / BLOCK) * BLOCK);
    whole(pread(run->fd, run->buffer, BLOCK, at), BLOCK, "read");
}

static void do_read_large(struct run *run, uint64_t step)
{
    whole(pread(run->fd, run->buffer, MIB, (off_t)(step * MIB % run->size)), MIB, "read");
}

static void do_stat(struct run *run, uint64_t step)
{
    struct stat status;
    (void)step;
    checked(stat(NAME("warm/", pick(run, WARM_FILES)), &status), "stat");
}

static void do_open(struct run *run, uint64_t step)
{
    (void)step;
    read_file(run, NAME("warm/", pick(run, WARM_FILES)));
}

static void do_write(struct run *run, uint64_t step)
{
    (void)step;
    off_t at = (off_t)(pick(run, run->size / BLOCK) * BLOCK);
    whole(pwrite(run->fd, run->buffer, BLOCK, at), BLOCK, "write");
}

static void do_write_sync(struct run *run, uint64_t step)
{
    do_write(run, step);
    checked(fsync(run->fd), "fsync");
}

static void do_write_large_sync(struct run *run, uint64_t step)
{
    whole(pwrite(run->fd, run->buffer, MIB, (off_t)(step * MIB % run->size)), MIB, "write");
    checked(fsync(run->fd), "fsync");
}

static void do_create(struct run *run, uint64_t step)
{
    make_file(run, NAME("new/a", step));
    run->made = step + 1;
}

static void do_rename(struct run *run, uint64_t step)
{
    checked(rename(NAME("new/a", step), NAME("new/b", step)), "rename");
    run->renamed = step + 1;
}

static void do_unlink(struct run *run, uint64_t step)
{
    (void)step;
    run->made--;
    checked(unlink(NAME(run->made < run->renamed ? "new/b" : "new/a", run->made)), "unlink");
}

static const struct operation {
    const char *name;
    void (*step)(struct run *run, uint64_t step);
} OPERATIONS[] = {
    {"read", do_read},
    {"read_large", do_read_large},
    {"stat", do_stat},
    {"open", do_open},
    {"write", do_write},
    {"write_sync", do_write_sync},
    {"write_large_sync", do_write_large_sync},
    {"create", do_create},
    {"rename", do_rename},
    {"unlink", do_unlink},
};

static void warm_up(struct run *run)
{
    run->fd = open("large", O_RDWR);
    if (run->fd < 0) {
        run->fd = (int)checked(open("large", O_RDWR | O_CREAT, 0644), "large");
        for (uint64_t at = 0; at < run->size; at += MIB)
            whole(write(run->fd, run->buffer, MIB), MIB, "large");
        checked(fsync(run->fd), "fsync");
        checked(mkdir("warm", 0755), "warm");
        checked(mkdir("new", 0755), "new");
        for (unsigned file = 0; file < WARM_FILES; file++)
            make_file(run, NAME("warm/", file));
    }
    for (uint64_t step = 0; step < run->size / MIB; step++)
        do_read_large(run, step);
    /* Twice: the first read may change the access time, and with it drop cached attributes. */
    for (unsigned file = 0; file < 2 * WARM_FILES; file++)
        read_file(run, NAME("warm/", file % WARM_FILES));
}

static void measure(struct run *run, const struct operation *operation, double seconds)
{
    uint64_t limit = operation->step == do_create ? NEW_FILES_MAX : UINT64_MAX;
    if (operation->step == do_rename || operation->step == do_unlink)
        limit = run->made;
    if (limit == 0)
        errx(1, "%s needs create before it", operation->name);
    uint64_t steps = 0;
    uint64_t began = monotonic_ns();
    uint64_t elapsed = 0;
    while (steps < limit && (double)elapsed < seconds * 1e9) {
        for (uint64_t end = MIN(limit, steps + BATCH); steps < end; steps++)
            operation->step(run, steps);
        elapsed = monotonic_ns() - began;
    }
    printf("%s %.4f\n", operation->name, (double)elapsed / 1e3 / (double)steps);
    /* So that the next operation does not pay for the pages that this one dirtied. */
    checked(fsync(run->fd), "fsync");
}

int main(int argc, char **argv)
{
    struct run run = {.buffer = aligned_alloc(BLOCK, MIB), .random = monotonic_ns()};
    if (argc < 5 || size_parse(argv[2], &run.size, NULL) < 0 || run.size < MIB || !run.buffer)
        errx(2, "usage: fsops DIRECTORY FILE_SIZE SECONDS OPERATION...");
    checked(random_bytes(run.buffer, MIB), "random bytes");
    checked(chdir(argv[1]), argv[1]);
    warm_up(&run);
    for (int argument = 4; argument < argc; argument++) {
        size_t found = 0;
        while (found < COUNT_OF(OPERATIONS) && strcmp(OPERATIONS[found].name, argv[argument]) != 0)
            found++;
        if (found == COUNT_OF(OPERATIONS))
            errx(2, "there is no operation '%s'", argv[argument]);
        measure(&run, &OPERATIONS[found], strtod(argv[3], NULL));
    }
    while (run.made > 0)
        do_unlink(&run, 0);
    free(run.buffer);
    return 0;
}

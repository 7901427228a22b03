/*
 * What the direct suite measures beside fio. Each command prints one figure.
 *
 * usage: dataops memcpy|persist NEW_FILE SIZE    MiB/s of 1 MiB copies out of or into a mapping
 *        dataops whole|paged FILE SIZE           MiB/s of 1 MiB overwrites, in 1 or 256 pieces
 *        dataops stat PATH COUNT                 microseconds for a stat
 *        dataops swap|journal NEW_POOL SIZE      microseconds for an overwrite in the store itself
 */
#include <fcntl.h>
#include <libpmem.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/uio.h>
#include <unistd.h>

#include "../common/checked.h"
#include "fs.h"

#ifndef MADV_COLLAPSE
#define MADV_COLLAPSE 25
#endif

#define RUN_NS ((uint64_t)200000000)
#define STORE_FILE_SIZE (32 * MIB)

static _Alignas(4096) uint8_t buffer[MIB];

struct job {
    const char *path;
    uint64_t size;
    bool variant; /* the second of the command's two names */
    uint8_t *mapping;
    int fd;
    struct fs *fs;
    snode_id file;
};

/* Nanoseconds for a step, once `warm_up` steps have been taken. */
static double time_steps(void (*step)(const struct job *job, uint64_t number),
                         const struct job *job, uint64_t warm_up)
{
    uint64_t number = 0;
    while (number < warm_up)
        step(job, number++);
    uint64_t began = monotonic_ns(), elapsed;
    do {
        for (unsigned i = 0; i < 32; i++)
            step(job, number++);
    } while ((elapsed = monotonic_ns() - began) < RUN_NS);
    return (double)elapsed / (double)(number - warm_up);
}

static void copy_step(const struct job *job, uint64_t number)
{
    uint8_t *place = job->mapping + number * MIB % job->size;
    if (job->variant)
        pmem_memcpy_persist(place, buffer, MIB);
    else
        memcpy(buffer, place, MIB);
    __asm__ volatile("" ::: "memory");
}

/* The mapping gets huge pages wherever a pool would. */
static double copy(struct job *job)
{
    int fd = (int)checked(open(job->path, O_RDWR | O_CREAT | O_EXCL, 0600), job->path);
    checked(unlink(job->path), job->path);
    for (uint64_t at = 0; at < job->size; at += MIB)
        whole(write(fd, buffer, MIB), MIB, job->path);
    uint8_t *room =
        mmap(NULL, job->size + POOL_CHUNK, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    checked(room == MAP_FAILED ? -1 : 0, "mmap");
    job->mapping = mmap(room + (POOL_CHUNK - (uintptr_t)room % POOL_CHUNK), job->size,
                        PROT_READ | PROT_WRITE, MAP_SHARED | MAP_FIXED, fd, 0);
    checked(job->mapping == MAP_FAILED ? -1 : 0, "mmap");
    (void)madvise(job->mapping, job->size, MADV_COLLAPSE);
    return 1e9 / time_steps(copy_step, job, job->size / MIB);
}

static void overwrite_step(const struct job *job, uint64_t number)
{
    struct iovec pieces[MIB / POOL_PAGE];
    size_t piece = job->variant ? POOL_PAGE : MIB;
    for (size_t i = 0; i < MIB / piece; i++)
        pieces[i] = (struct iovec){buffer + i * piece, piece};
    whole(pwritev(job->fd, pieces, (int)(MIB / piece), (off_t)(number * MIB % job->size)), MIB,
          job->path);
}

static double overwrite(struct job *job)
{
    job->fd = (int)checked(open(job->path, O_WRONLY), job->path);
    return 1e9 / time_steps(overwrite_step, job, job->size / MIB);
}

static void stat_step(const struct job *job, uint64_t number)
{
    struct stat status;
    (void)number;
    checked(stat(job->path, &status), job->path);
}

static double stat_path(struct job *job)
{
    return time_steps(stat_step, job, job->size) / 1e3;
}

static void write_in_store(const struct job *job, uint64_t offset, uint64_t size)
{
    ssize_t count = fs_write(job->fs, &(struct fs_caller){0}, job->file, offset, buffer, size, 0);
    errno = (int)-count;
    whole(count, size, job->path);
}

static void store_step(const struct job *job, uint64_t number)
{
    write_in_store(job, hash_mix(number) % (STORE_FILE_SIZE / job->size) * job->size, job->size);
}

static double store(struct job *job)
{
    struct fs_options options = {.store.pool.prefault = true,
                                 .data.swap_bytes = job->variant ? UINT64_MAX : 1};
    struct error error = {"cannot make a file"};
    struct fs_attr attr;
    if (job->size > MIB)
        errx(2, "an overwrite may have up to 1 MiB");
    if (fs_create_pool(job->path, &(struct pool_recipe){.size = 128 * MIB}, NULL, &error) < 0 ||
        fs_open(job->path, &options, &job->fs, &error) < 0 ||
        fs_make(job->fs, &(struct fs_caller){0}, FS_ROOT, "file", &(struct fs_new){.mode = S_IFREG},
                &attr) < 0)
        errx(1, "%s", error.text);
    checked(unlink(job->path), job->path);
    pool_prefault_wait(job->fs->store.pool);
    job->file = attr.inode;
    for (uint64_t at = 0; at < STORE_FILE_SIZE; at += MIB)
        write_in_store(job, at, MIB);
    double taken = time_steps(store_step, job, 0) / 1e3;
    fs_drop(job->fs);
    return taken;
}

int main(int argc, char **argv)
{
    static const struct {
        const char *names[2];
        double (*run)(struct job *job);
    } commands[] = {{{"memcpy", "persist"}, copy},
                    {{"whole", "paged"}, overwrite},
                    {{"stat", "stat"}, stat_path},
                    {{"swap", "journal"}, store}};
    struct job job = {0};
    if (argc != 4 || size_parse(argv[3], &job.size, NULL) < 0 || job.size == 0)
        errx(2, "usage: dataops COMMAND PATH SIZE");
    job.path = argv[2];
    checked(random_bytes(buffer, sizeof(buffer)), "random bytes");
    for (size_t i = 0; i < COUNT_OF(commands); i++) {
        job.variant = strcmp(argv[1], commands[i].names[1]) == 0;
        if (job.variant || strcmp(argv[1], commands[i].names[0]) == 0)
            return printf("%f\n", commands[i].run(&job)) < 0;
    }
    errx(2, "there is no command '%s'", argv[1]);
}

/*
 * In-file execution: a nested-loop join of two files of 64-byte records into a third. For each pair
 * with equal keys, the result has the key and half of each record's other words.
 *
 *     join in-file|mmap|read-write OUTER INNER RESULT
 *
 * The three ways give the same durable result, so that they can be compared. Prints the count of
 * records in the result, and the milliseconds from opening the files to closing them.
 */
#include <adapt/file.h>
#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <time.h>
#include <unistd.h>

struct record {
    uint64_t key;
    uint64_t words[7];
};

#define RECORD sizeof(struct record)
/* The inner file is taken in blocks that stay in the processor's cache. */
#define BLOCK ((size_t)4096)
#define GROWTH ((size_t)4 << 20)

struct table {
    const struct record *records;
    size_t count;
};

/* Where the records go. `make_room` is called when `next` has reached `end`. */
struct output {
    struct record *base, *next, *end;
    void (*make_room)(struct output *output);
    adapt_file *file;
    int fd;
};

static void join(struct table outer, struct table inner, struct output *output)
{
    for (const struct record *b = inner.records; b < inner.records + inner.count; b++) {
        for (const struct record *a = outer.records; a < outer.records + outer.count; a++) {
            if (a->key != b->key)
                continue;
            if (output->next == output->end)
                output->make_room(output);
            *output->next++ = (struct record){a->key,
                                              {a->words[0], a->words[1], a->words[2], b->words[0],
                                               b->words[1], b->words[2], b->words[3]}};
        }
    }
}

static size_t bytes_used(const struct output *output)
{
    return (size_t)((char *)output->next - (char *)output->base);
}

static void move_to(struct output *output, void *base, size_t used, size_t size)
{
    output->base = base;
    output->next = output->base + used / RECORD;
    output->end = output->base + size / RECORD;
}

/* For libc's calls, and for libadapt's, which give a negative errno. */
static long check(long result, const char *what)
{
    if (result < 0)
        err(1, "%s", what);
    return result;
}

static void check_adapt(int result, const char *what)
{
    errno = -result;
    check(result, what);
}

/* ---- In the files themselves ---- */

static struct table table_in_file(adapt_mount *mount, const char *path, adapt_file **file)
{
    adapt_region region;
    check_adapt(adapt_file_open(mount, path, O_RDONLY, 0, file), path);
    check_adapt(adapt_file_map(*file, &region), path);
    return (struct table){region.base, region.size / RECORD};
}

static void grow_in_file(struct output *output)
{
    adapt_region region;
    size_t used = bytes_used(output);
    check_adapt(adapt_file_grow(output->file, used + GROWTH, &region), "growing the result");
    move_to(output, region.base, used, region.size);
}

static size_t join_in_file(char **paths)
{
    adapt_mount *mount;
    adapt_message message;
    adapt_file *outer, *inner;
    struct output output = {.make_room = grow_in_file};
    if (adapt_mount_open(paths[0], &mount, &message) < 0)
        errx(1, "%s", message.text);
    check_adapt(adapt_file_open(mount, paths[2], O_RDWR | O_CREAT | O_TRUNC, 0666, &output.file),
                paths[2]);
    join(table_in_file(mount, paths[0], &outer), table_in_file(mount, paths[1], &inner), &output);

    size_t size = bytes_used(&output);
    check_adapt(adapt_file_persist(output.file, 0, size), paths[2]);
    /* A file cannot shrink while its region is held. */
    adapt_file_unmap(output.file);
    check(truncate(paths[2], (off_t)size), paths[2]);
    check_adapt(adapt_file_sync(output.file), paths[2]);
    adapt_file_close(output.file);
    adapt_file_close(inner);
    adapt_file_close(outer);
    adapt_mount_close(mount);
    return size;
}

/* ---- With mmap ---- */

static int open_input(const char *path, size_t *size)
{
    struct stat status;
    int fd = (int)check(open(path, O_RDONLY), path);
    check(fstat(fd, &status), path);
    *size = (size_t)status.st_size / RECORD * RECORD;
    return fd;
}

static void *map(int fd, size_t size, int protection, int flags, size_t offset)
{
    void *base = size ? mmap(NULL, size, protection, MAP_SHARED | flags, fd, (off_t)offset) : NULL;
    if (base == MAP_FAILED)
        err(1, "mmap");
    return base;
}

static struct table table_mapped(const char *path)
{
    size_t size;
    int fd = open_input(path, &size);
    struct table table = {map(fd, size, PROT_READ, MAP_POPULATE, 0), size / RECORD};
    close(fd);
    return table;
}

static void unmap(const void *base, const void *end)
{
    if (base)
        munmap((void *)base, (size_t)((const char *)end - (const char *)base));
}

/* Maps the next part in place of the last. The descriptor's offset counts the parts before. */
static void map_next_part(struct output *output)
{
    off_t done = check(lseek(output->fd, (off_t)bytes_used(output), SEEK_CUR), "lseek");
    unmap(output->base, output->end);
    check(ftruncate(output->fd, done + (off_t)GROWTH), "growing the result");
    move_to(output, map(output->fd, GROWTH, PROT_READ | PROT_WRITE, MAP_POPULATE, (size_t)done), 0,
            GROWTH);
}

static size_t finish(int fd, off_t size, const char *path)
{
    check(ftruncate(fd, size), path);
    check(fsync(fd), path);
    check(close(fd), path);
    return (size_t)size;
}

static int open_result(const char *path)
{
    return (int)check(open(path, O_RDWR | O_CREAT | O_TRUNC, 0666), path);
}

static size_t join_mapped(char **paths)
{
    struct output output = {.make_room = map_next_part, .fd = open_result(paths[2])};
    struct table outer = table_mapped(paths[0]), inner = table_mapped(paths[1]);
    join(outer, inner, &output);
    off_t size = check(lseek(output.fd, (off_t)bytes_used(&output), SEEK_CUR), "lseek");
    unmap(output.base, output.end);
    unmap(inner.records, inner.records + inner.count);
    unmap(outer.records, outer.records + outer.count);
    return finish(output.fd, size, paths[2]);
}

/* ---- With read and write ---- */

static struct record *allocate(size_t count)
{
    struct record *records = aligned_alloc(RECORD, (count + 1) * RECORD);
    if (!records)
        err(1, "memory for %zu records", count);
    return records;
}

static struct table read_records(int fd, struct record *records, size_t count, const char *path)
{
    size_t done = 0;
    for (long got = 1; got && done < count * RECORD; done += (size_t)got)
        got = check(read(fd, (char *)records + done, count * RECORD - done), path);
    return (struct table){records, done / RECORD};
}

static void write_out(struct output *output)
{
    for (char *from = (char *)output->base; from < (char *)output->next;)
        from += check(write(output->fd, from, (size_t)((char *)output->next - from)), "the result");
    output->next = output->base;
}

static size_t join_buffered(char **paths)
{
    size_t outer_size, inner_size;
    int outer_fd = open_input(paths[0], &outer_size), inner_fd = open_input(paths[1], &inner_size);
    struct record *whole = allocate(outer_size / RECORD), *block = allocate(BLOCK);
    struct output output = {.make_room = write_out, .fd = open_result(paths[2])};
    move_to(&output, allocate(BLOCK), 0, BLOCK * RECORD);

    struct table outer = read_records(outer_fd, whole, outer_size / RECORD, paths[0]), inner;
    while ((inner = read_records(inner_fd, block, BLOCK, paths[1])).count)
        join(outer, inner, &output);
    write_out(&output);
    close(outer_fd);
    close(inner_fd);
    free(whole);
    free(block);
    free(output.base);
    return finish(output.fd, check(lseek(output.fd, 0, SEEK_CUR), "lseek"), paths[2]);
}

static double milliseconds(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (double)now.tv_sec * 1e3 + (double)now.tv_nsec / 1e6;
}

int main(int argc, char **argv)
{
    const char *way = argc == 5 ? argv[1] : "";
    size_t (*run)(char **) = strcmp(way, "in-file") == 0      ? join_in_file
                             : strcmp(way, "mmap") == 0       ? join_mapped
                             : strcmp(way, "read-write") == 0 ? join_buffered
                                                              : NULL;
    if (!run)
        errx(2, "usage: join in-file|mmap|read-write OUTER INNER RESULT");
    double began = milliseconds();
    size_t size = run(argv + 2);
    printf("%zu %.3f\n", size / RECORD, milliseconds() - began);
    return 0;
}

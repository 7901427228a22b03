/*
 * One phase of work on files of 16 KiB in the working directory, some marked for secure deletion.
 *
 * usage: marked create|read|overwrite|delete FIRST END EVERY
 *
 * Acts on the files from FIRST to before END. Creating marks one in EVERY, or none for 0. Prints
 * the seconds that it took.
 */
#include <fcntl.h>
#include <linux/fs.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <unistd.h>

#include "../common/checked.h"
#include "base.h"

#define FILES_IN_FOLDER 1000U

static char bytes[16 * KIB];

static void create_file(const char *path, bool marked)
{
    int flags = FS_SECRM_FL;
    int fd = (int)checked(open(path, O_WRONLY | O_CREAT | O_EXCL, 0644), path);
    if (marked)
        checked(ioctl(fd, FS_IOC_SETFLAGS, &flags), path);
    whole(write(fd, bytes, sizeof bytes), sizeof bytes, path);
    checked(close(fd), path);
}

/* Past the kernel's cache, which would keep the daemon out of it. */
static void read_file(const char *path, bool marked)
{
    (void)marked;
    int fd = (int)checked(open(path, O_RDONLY), path);
    (void)posix_fadvise(fd, 0, 0, POSIX_FADV_DONTNEED);
    whole(read(fd, bytes, sizeof bytes), sizeof bytes, path);
    checked(close(fd), path);
}

static void overwrite_file(const char *path, bool marked)
{
    (void)marked;
    int fd = (int)checked(open(path, O_WRONLY), path);
    whole(pwrite(fd, bytes, 4 * KIB, 4 * KIB), 4 * KIB, path);
    checked(close(fd), path);
}

static void delete_file(const char *path, bool marked)
{
    (void)marked;
    checked(unlink(path), path);
}

static const struct phase {
    const char *name;
    void (*act)(const char *path, bool marked);
} phases[] = {
    {"create", create_file},
    {"read", read_file},
    {"overwrite", overwrite_file},
    {"delete", delete_file},
};

int main(int argc, char **argv)
{
    const struct phase *phase = NULL;
    for (size_t i = 0; argc == 5 && i < COUNT_OF(phases); i++)
        if (strcmp(argv[1], phases[i].name) == 0)
            phase = &phases[i];
    if (!phase)
        errx(2, "usage: marked create|read|overwrite|delete FIRST END EVERY");
    unsigned long end = strtoul(argv[3], NULL, 10), every = strtoul(argv[4], NULL, 10);
    checked(random_bytes(bytes, sizeof bytes), "random bytes");

    uint64_t began = monotonic_ns();
    for (unsigned long file = strtoul(argv[2], NULL, 10); file < end; file++) {
        char path[64];
        int length = snprintf(path, sizeof path, "%lu", file / FILES_IN_FOLDER);
        if (phase->act == create_file && file % FILES_IN_FOLDER == 0)
            checked(mkdir(path, 0755), path);
        (void)snprintf(path + length, sizeof path - (size_t)length, "/%lu", file);
        phase->act(path, every > 0 && file % every == every - 1);
    }
    printf("%f\n", (double)(monotonic_ns() - began) / 1e9);
    return 0;
}

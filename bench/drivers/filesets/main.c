/*
 * Writes, reads and removes many small files, and then one large file, in the working directory.
 *
 * usage: filesets FILES MEBIBYTES
 *
 * Prints a title, a unit and a figure for each phase, separated by tabs.
 */
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#include "../common/checked.h"
#include "base.h"

#define SMALL (16 * KIB)
#define FILES_IN_FOLDER 1000U

enum phase {
    WRITE,
    READ,
    REMOVE,
    PHASES
};
static const char *const PHASE_NAMES[PHASES] = {"write", "read", "remove"};

static void transfer(const char *path, enum phase phase, char *buffer, uint64_t piece,
                     uint64_t pieces)
{
    int fd = (int)checked(open(path, phase == WRITE ? O_WRONLY | O_CREAT : O_RDONLY, 0644), path);
    for (uint64_t done = 0; done < pieces; done++)
        whole(phase == WRITE ? write(fd, buffer, piece) : read(fd, buffer, piece), piece, path);
    if (phase == WRITE && pieces > 1)
        checked(fsync(fd), path);
    checked(close(fd), path);
}

static void small_files(enum phase phase, char *buffer, unsigned long files)
{
    for (unsigned long file = 0; file < files; file++) {
        char path[64];
        int length = snprintf(path, sizeof path, "%lu", file / FILES_IN_FOLDER);
        if (phase == WRITE && file % FILES_IN_FOLDER == 0)
            checked(mkdir(path, 0755), path);
        (void)snprintf(path + length, sizeof path - (size_t)length, "/%lu", file);
        if (phase == REMOVE)
            checked(unlink(path), path);
        else
            transfer(path, phase, buffer, SMALL, 1);
    }
}

static double seconds_since(uint64_t began)
{
    return (double)(monotonic_ns() - began) / 1e9;
}

int main(int argc, char **argv)
{
    static char buffer[MIB];
    unsigned long files = argc == 3 ? strtoul(argv[1], NULL, 10) : 0;
    unsigned long mebibytes = argc == 3 ? strtoul(argv[2], NULL, 10) : 0;
    if (files == 0 || mebibytes == 0)
        errx(2, "usage: filesets FILES MEBIBYTES");
    checked(random_bytes(buffer, sizeof buffer), "random bytes");
    for (enum phase phase = WRITE; phase < PHASES; phase++) {
        uint64_t began = monotonic_ns();
        small_files(phase, buffer, files);
        printf("small files: %s\tfiles/s\t%f\n", PHASE_NAMES[phase],
               (double)files / seconds_since(began));
    }
    for (enum phase phase = WRITE; phase < REMOVE; phase++) {
        uint64_t began = monotonic_ns();
        transfer("large", phase, buffer, MIB, mebibytes);
        printf("large file: %s\tMiB/s\t%f\n", PHASE_NAMES[phase],
               (double)mebibytes / seconds_since(began));
    }
    checked(unlink("large"), "large");
    return 0;
}

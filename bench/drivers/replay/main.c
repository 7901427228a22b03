/*
 * Reads whole files in the working directory, one after another, with no pause.
 *
 * usage: replay TRACE
 *
 * Each line of the trace has a file's size and its path, with which its contents must begin. Prints
 * the seconds taken.
 */
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "../common/checked.h"
#include "base.h"

static void fetch(const char *path, uint64_t size)
{
    static char buffer[128 * KIB];
    int fd = (int)checked(open(path, O_RDONLY), path);
    for (uint64_t done = 0; done < size; done += sizeof buffer) {
        uint64_t piece = MIN(size - done, sizeof buffer);
        whole(read(fd, buffer, piece), piece, path);
        if (done == 0 && memcmp(buffer, path, MIN(piece, strlen(path))) != 0)
            errx(1, "%s has another file's contents", path);
    }
    checked(close(fd), path);
}

int main(int argc, char **argv)
{
    char line[256];
    if (argc != 2)
        errx(2, "usage: replay TRACE");
    FILE *trace = fopen(argv[1], "re");
    if (!trace)
        err(1, "%s", argv[1]);
    uint64_t began = monotonic_ns();
    while (fgets(line, sizeof line, trace)) {
        char *path;
        uint64_t size = strtoull(line, &path, 10);
        if (*path++ != ' ')
            errx(1, "%s: a line has no size and path", argv[1]);
        path[strcspn(path, "\n")] = '\0';
        fetch(path, size);
    }
    printf("%f\n", (double)(monotonic_ns() - began) / 1e9);
    return fclose(trace) != 0;
}

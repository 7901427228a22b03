/*
 * populate POOL COUNT: adds COUNT files to an unmounted pool, a thousand to a directory, with a
 * page of data in every hundredth. Through a mount, a million would take most of a minute.
 */
#include <err.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "fs.h"

#define FILES_PER_DIRECTORY 1000
#define FILES_PER_PAGE 100

static int make(struct fs *fs, snode_id directory, uint32_t mode, unsigned long number,
                snode_id *made)
{
    static const char page[POOL_PAGE];
    struct fs_caller caller = {.uid = geteuid(), .gid = getegid()};
    struct fs_attr attr;
    char name[32];
    (void)snprintf(name, sizeof(name), "%lu", number);
    TRY(fs_make(fs, &caller, directory, name, &(struct fs_new){.mode = mode}, &attr));
    *made = attr.inode;
    if (S_ISREG(mode) && number % FILES_PER_PAGE == 0)
        return (int)fs_write(fs, &caller, attr.inode, 0, page, sizeof(page), 0);
    return 0;
}

static int populate(struct fs *fs, unsigned long count)
{
    snode_id directory = FS_ROOT;
    for (unsigned long number = 0; number < count; number++) {
        snode_id file;
        if (number % FILES_PER_DIRECTORY == 0)
            TRY(make(fs, FS_ROOT, S_IFDIR | 0755, number, &directory));
        TRY(make(fs, directory, S_IFREG | 0644, number, &file));
    }
    return fs_close(fs);
}

int main(int argc, char **argv)
{
    if (argc != 3)
        errx(2, "usage: populate POOL COUNT");
    struct fs *fs;
    struct error error;
    if (fs_open(argv[1], NULL, &fs, &error) < 0)
        errx(1, "%s", error.text);
    int result = populate(fs, strtoul(argv[2], NULL, 10));
    if (result < 0)
        errx(1, "cannot fill the pool: %s", strerror(-result));
    return 0;
}

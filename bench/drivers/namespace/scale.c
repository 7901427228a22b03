/* The cost of a create, a look-up and a listed entry among so many entries. */
#include "namespace.h"

#define FILES_PER_DIRECTORY 100U
#define FANOUT 100U
#define LOOK_UPS 300000U
#define LISTED_MIN 1000000U

struct forest {
    struct fs *fs;
    unsigned files;
    unsigned per_directory;
    struct vec directories; /* those that hold the files */
};

static snode_id directory_at(const struct forest *forest, size_t index)
{
    return ((const snode_id *)forest->directories.items)[index];
}

static const char *numbered(char out[static 16], unsigned number)
{
    memcpy(out, "entry-00000000", 15);
    for (char *digit = out + 13; number; number /= 10)
        *digit-- = (char)('0' + number % 10);
    return out;
}

static unsigned create_all(struct forest *forest)
{
    char name[16];
    snode_id branch = FS_ROOT;
    for (unsigned file = 0; file < forest->files; file++) {
        unsigned index = file / forest->per_directory;
        if (file % forest->per_directory == 0) {
            if (index % FANOUT == 0)
                branch = make(forest->fs, FS_ROOT, numbered(name, index / FANOUT), S_IFDIR);
            *(snode_id *)must_append(&forest->directories, sizeof(snode_id)) =
                make(forest->fs, branch, numbered(name, index), S_IFDIR);
        }
        make(forest->fs, directory_at(forest, index), numbered(name, file), S_IFREG);
    }
    return forest->files;
}

static unsigned look_up_at_random(struct forest *forest)
{
    uint64_t chance = 0;
    for (unsigned i = 0; i < LOOK_UPS; i++) {
        char name[16];
        struct fs_attr attr;
        unsigned file = (unsigned)random_below(&chance, forest->files);
        MUST(fs_find(forest->fs, directory_at(forest, file / forest->per_directory),
                     numbered(name, file), &attr));
    }
    return LOOK_UPS;
}

static int count_entry(void *count, const struct fs_entry *entry)
{
    (void)entry;
    ++*(unsigned *)count;
    return 0;
}

static unsigned list_all(struct forest *forest)
{
    unsigned listed = 0;
    while (listed < LISTED_MIN)
        for (size_t i = 0; i < forest->directories.count; i++)
            MUST(fs_list(forest->fs, directory_at(forest, i), FS_AFTER_DOTS, count_entry, &listed));
    must(listed % forest->files ? -EIO : 0, "listing every file once");
    return listed;
}

static void time_phase(struct forest *forest, const char *row, unsigned (*phase)(struct forest *))
{
    uint64_t began = monotonic_ns();
    unsigned operations = phase(forest);
    print_figure(row, "-", (double)(monotonic_ns() - began) / 1000 / operations);
}

static uint64_t free_bytes(struct fs *fs)
{
    struct statvfs space;
    MUST(journal_reclaim(fs->store.journal));
    MUST(fs_statfs(fs, &space));
    return space.f_bfree * space.f_frsize;
}

void measure_scale(const char *path, bool flat, unsigned entries)
{
    pool_make(path, 128 * MIB + (uint64_t)entries * 768);
    struct forest forest = {
        .fs = pool_use(path, (struct names_options){0}),
        .files = entries,
        .per_directory = flat ? entries : FILES_PER_DIRECTORY,
    };
    unlink(path);
    uint64_t before = free_bytes(forest.fs);
    time_phase(&forest, "create", create_all);
    print_figure("space", "-", (double)(before - free_bytes(forest.fs)) / entries);
    time_phase(&forest, "lookup", look_up_at_random);
    time_phase(&forest, "list", list_all);
    MUST(fs_close(forest.fs));
    vec_free(&forest.directories);
}

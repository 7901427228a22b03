/* SANS against its two baselines, each in a pool of its own with the same tree. */
#include "namespace.h"

#define DEPTH 16
/* A hot spot is a directory of the real tree that is large but can share an area. */
#define SPOT_MIN (NAMES_AREA_SLOTS / 16)
#define SPOT_MAX (NAMES_AREA_SLOTS / 2)
#define SPOTS_MAX 12U
#define WARM_UP_NS ((uint64_t)20000000)
#define MIXED_SPOTS 3U
/* The sides take short turns, so that whatever else the machine does meets them all. */
#define TURN_NS ((uint64_t)10000000)
#define TURNS 25

struct side {
    const char *name;
    struct names_options options;
    struct fs *fs;
    snode_id *inodes; /* of the entries */
    uint64_t chance;
    size_t next_file;
};

struct deep_file {
    size_t index;
    size_t path_at;
};

struct contest {
    struct vec tree;
    const struct source_entry *entries;
    struct vec deep_files; /* shuffled */
    struct vec
        deep_paths;   /* in that order, so that a path is in the cache as a caller's would be */
    struct vec spots; /* indexes of entries */
    size_t spot;      /* the hot one */
    struct side sides[3];
};

/* Does a little work, and gives the number of operations. */
typedef unsigned work_fn(const struct contest *contest, struct side *side);

static size_t index_at(const struct vec *indexes, uint64_t at)
{
    return ((const size_t *)indexes->items)[at];
}

static void look_up(struct side *side, const char *path, size_t index)
{
    struct fs_attr attr;
    snode_id expected = side->inodes[index];
    MUST(fs_resolve(side->fs, &user, FS_ROOT, path, 0, &attr));
    must(attr.inode.v == expected.v ? 0 : -EIO, "finding the right inode");
}

static unsigned look_up_deep_files(const struct contest *contest, struct side *side)
{
    for (unsigned i = 0; i < 64; i++) {
        const struct deep_file *file = contest->deep_files.items;
        file += side->next_file++ % contest->deep_files.count;
        look_up(side, (const char *)contest->deep_paths.items + file->path_at, file->index);
    }
    return 64;
}

static unsigned rename_spot(const struct contest *contest, struct side *side)
{
    const struct source_entry *spot = &contest->entries[contest->spot];
    snode_id parent = side->inodes[spot->parent];
    MUST(fs_rename(side->fs, &user, parent, spot->name, parent, "set aside", 0));
    MUST(fs_rename(side->fs, &user, parent, "set aside", parent, spot->name, 0));
    return 2;
}

/* Of 1,000: 898 look-ups, most in the hot spot; 50 creates and unlinks there; 2 renames of it. */
static unsigned work_mixed(const struct contest *contest, struct side *side)
{
    size_t below = contest->entries[contest->spot].below;
    for (unsigned i = 0; i < 898; i++) {
        size_t index = i % 5 ? contest->spot + 1 + random_below(&side->chance, below)
                             : 1 + random_below(&side->chance, contest->tree.count - 1);
        look_up(side, contest->entries[index].path, index);
    }
    for (unsigned i = 0; i < 50; i++) {
        size_t near = contest->spot + 1 + random_below(&side->chance, below);
        snode_id directory = side->inodes[contest->entries[near].parent];
        make(side->fs, directory, "scratch file", S_IFREG);
        MUST(fs_unlink(side->fs, directory, "scratch file"));
    }
    return 998 + rename_spot(contest, side);
}

/* Gives microseconds for each operation. */
static double time_work(const struct contest *contest, struct side *side, work_fn *work,
                        uint64_t ns)
{
    uint64_t began = monotonic_ns();
    uint64_t operations = 0;
    do
        operations += work(contest, side);
    while (monotonic_ns() - began < ns);
    return (double)(monotonic_ns() - began) / 1000 / (double)operations;
}

static int compare_doubles(const void *first, const void *second)
{
    double left = *(const double *)first;
    double right = *(const double *)second;
    return (left > right) - (left < right);
}

/* Adds `share` of each side's median turn to its total. */
static void take_turns(struct contest *contest, work_fn *work, unsigned turns, double share,
                       double *totals)
{
    double times[COUNT_OF(contest->sides)][TURNS];
    for (unsigned turn = 0; turn < turns; turn++)
        for (size_t i = 0; i < COUNT_OF(contest->sides); i++)
            times[i][turn] = time_work(contest, &contest->sides[i], work, TURN_NS);
    for (size_t i = 0; i < COUNT_OF(contest->sides); i++) {
        qsort(times[i], turns, sizeof(double), compare_doubles);
        totals[i] += share * times[i][turns / 2];
    }
}

static void print_row(const struct contest *contest, const char *row, const double *figures)
{
    for (size_t i = 0; i < COUNT_OF(contest->sides); i++)
        print_figure(row, contest->sides[i].name, figures[i]);
}

/* The steady state: each spot is first made hot, and one pass stands in for a second's wait. */
static void measure_renames(struct contest *contest)
{
    double totals[COUNT_OF(contest->sides)] = {0};
    for (size_t spot = 0; spot < contest->spots.count; spot++) {
        contest->spot = index_at(&contest->spots, spot);
        for (size_t i = 0; i < COUNT_OF(contest->sides); i++)
            time_work(contest, &contest->sides[i], rename_spot, WARM_UP_NS);
        MUST(names_rebalance(contest->sides[0].fs->names));
        take_turns(contest, rename_spot, 3, 1 / (double)contest->spots.count, totals);
    }
    print_row(contest, "rename", totals);
}

static void measure_look_ups(struct contest *contest)
{
    double totals[COUNT_OF(contest->sides)] = {0};
    take_turns(contest, look_up_deep_files, TURNS, 1, totals);
    print_row(contest, "lookup", totals);
}

/* No help here: the thread has to notice each new spot, and its delay and its moves are timed. */
static void measure_mixed(struct contest *contest, unsigned round, double seconds)
{
    double totals[COUNT_OF(contest->sides)] = {0};
    for (unsigned phase = 0; phase < MIXED_SPOTS; phase++) {
        contest->spot =
            index_at(&contest->spots, (round * MIXED_SPOTS + phase) % contest->spots.count);
        for (size_t i = 0; i < COUNT_OF(contest->sides); i++)
            totals[i] +=
                1 / time_work(contest, &contest->sides[i], work_mixed, (uint64_t)(seconds * 1e9));
    }
    for (size_t i = 0; i < COUNT_OF(contest->sides); i++)
        totals[i] = MIXED_SPOTS / totals[i];
    print_row(contest, "mixed", totals);
}

/* The tree starts out cold, as one that was unpacked long ago. */
static void plant(const struct contest *contest, struct side *side, const char *path)
{
    struct names_options still = side->options;
    still.sans_off = true;
    pool_make(path, 64 * MIB + contest->tree.count * KIB);
    side->fs = pool_use(path, still);
    side->inodes[0] = FS_ROOT;
    for (size_t i = 1; i < contest->tree.count; i++) {
        const struct source_entry *entry = &contest->entries[i];
        side->inodes[i] = make(side->fs, side->inodes[entry->parent], entry->name,
                               entry->is_directory ? S_IFDIR : S_IFREG);
    }
    MUST(fs_close(side->fs));
    side->fs = pool_use(path, side->options);
    unlink(path);
}

static void with_fresh_pools(struct contest *contest, const char *path)
{
    for (size_t i = 0; i < COUNT_OF(contest->sides); i++) {
        if (contest->sides[i].fs)
            MUST(fs_close(contest->sides[i].fs));
        contest->sides[i].fs = NULL;
        if (path)
            plant(contest, &contest->sides[i], path);
    }
}

static void choose_deep_files(struct contest *contest)
{
    uint64_t chance = 0;
    for (size_t i = 0; i < contest->tree.count; i++) {
        if (contest->entries[i].depth != DEPTH || contest->entries[i].is_directory)
            continue;
        struct deep_file *last = must_append(&contest->deep_files, sizeof(*last));
        struct deep_file *other = last - random_below(&chance, contest->deep_files.count);
        *last = *other;
        other->index = i;
    }
    for (size_t i = 0; i < contest->deep_files.count; i++) {
        struct deep_file *file = (struct deep_file *)contest->deep_files.items + i;
        const char *path = contest->entries[file->index].path;
        file->path_at = contest->deep_paths.count;
        for (size_t at = 0; at <= strlen(path); at++)
            *(char *)must_append(&contest->deep_paths, 1) = path[at];
    }
}

static void choose_spots(struct contest *contest)
{
    struct vec spots = {0};
    for (size_t i = contest->tree.count; i-- > 1;) {
        const struct source_entry *entry = &contest->entries[i];
        size_t last = spots.count ? index_at(&spots, spots.count - 1) : SIZE_MAX;
        if (entry->below >= SPOT_MIN && entry->below <= SPOT_MAX && last > i + entry->below)
            *(size_t *)must_append(&spots, sizeof(i)) = i; /* no spot lies inside another */
    }
    must(spots.count ? 0 : -ENOENT, "finding a large directory in the source tree");
    size_t count = MIN(spots.count, SPOTS_MAX);
    for (size_t i = 0; i < count; i++)
        *(size_t *)must_append(&contest->spots, sizeof(i)) =
            index_at(&spots, i * spots.count / count);
    vec_free(&spots);
}

static void print_areas(const struct contest *contest)
{
    for (size_t i = 0; i < COUNT_OF(contest->sides); i++) {
        struct names_counters counters;
        names_counters(contest->sides[i].fs->names, &counters);
        print_figure("areas", contest->sides[i].name, (double)counters.areas);
    }
}

void measure_borders(const char *path, const char *source, unsigned rounds, double seconds)
{
    struct contest contest = {.sides = {{.name = "SANS"},
                                        {.name = "multi-level", .options.multi_level = true},
                                        {.name = "full-name", .options.sans_off = true}}};
    source_read(source, DEPTH, &contest.tree);
    contest.entries = contest.tree.items;
    choose_spots(&contest);
    choose_deep_files(&contest);
    print_figure("tree", "entries", (double)contest.tree.count);
    print_figure("tree", "deep", (double)contest.deep_files.count);
    print_figure("tree", "spots", (double)contest.spots.count);
    for (size_t i = 0; i < COUNT_OF(contest.sides); i++) {
        contest.sides[i].inodes = calloc(contest.tree.count, sizeof(snode_id));
        must(contest.sides[i].inodes ? 0 : -ENOMEM, "listing the inodes");
    }

    for (unsigned round = 0; round < rounds; round++) {
        with_fresh_pools(&contest, path);
        measure_renames(&contest);
        measure_look_ups(&contest); /* across all the borders that the renames have drawn */
        print_areas(&contest);
        if (seconds > 0) {
            with_fresh_pools(&contest, path);
            measure_mixed(&contest, round, seconds);
        }
    }
    with_fresh_pools(&contest, NULL);
    for (size_t i = 0; i < COUNT_OF(contest.sides); i++)
        free(contest.sides[i].inodes);
    vec_free(&contest.deep_files);
    vec_free(&contest.deep_paths);
    vec_free(&contest.spots);
    source_free(&contest.tree);
}

/*
 * A walk of the directory tree that needs no recursion, lists huge directories in batches, and goes
 * on past damage.
 */
#include <stdlib.h>
#include <unistd.h>

#include "dump_private.h"

/* A batch is sorted by name, so a directory that fits in one comes out in order. */
#define BATCH_MAX ((size_t)16384)
/* When the batches of all levels reach this together, deeper levels take one entry at a time. */
#define ITEMS_MAX ((size_t)32768)
#define LIST_AT_ONCE ((size_t)128)

struct level {
    snode_id directory;
    snode_id parent;
    uint64_t cookie;    /* the highest fetched */
    size_t first;       /* where its batch starts in `items` */
    size_t path_length; /* of the directory's own path */
    size_t cut_to;      /* of its parent's */
    uint8_t name_length;
    bool ended;
    bool damaged;
};

struct walk {
    struct dump *dump;
    const struct walker *walker;
    struct vec *path;
    struct vec levels;
    struct vec items; /* struct names_item: a stack of batches, each with its next entry last */
    uint8_t *seen;    /* a bit for each inode; only the pages that are touched take memory */
    uint64_t visited;
    uint64_t total;
};

static bool was_seen(const struct walk *walk, snode_id inode)
{
    return inode.v < SNODE_LIMIT && walk->seen[inode.v / 8] >> inode.v % 8 & 1;
}

static void mark_seen(struct walk *walk, snode_id inode)
{
    if (inode.v < SNODE_LIMIT)
        walk->seen[inode.v / 8] |= (uint8_t)(1U << inode.v % 8);
}

/* ---- Fetching a batch ---- */

static struct names_item *item_at(const struct walk *walk, size_t index)
{
    return (struct names_item *)walk->items.items + index;
}

static int by_cookie(const void *first, const void *second)
{
    const struct names_item *a = first, *b = second;
    return (a->cookie > b->cookie) - (a->cookie < b->cookie);
}

static int by_name_backwards(const void *first, const void *second)
{
    const struct names_item *a = first, *b = second;
    return strcmp(b->name, a->name);
}

static void sort_batch(struct walk *walk, const struct level *level,
                       int (*compare)(const void *, const void *))
{
    size_t count = walk->items.count - level->first;
    if (count > 1)
        qsort(item_at(walk, level->first), count, sizeof(struct names_item), compare);
}

static int fetch_listed(struct walk *walk, struct level *level, size_t limit)
{
    struct dump *dump = walk->dump;
    while (!level->ended && walk->items.count - level->first < limit) {
        size_t room = MIN(limit - (walk->items.count - level->first), LIST_AT_ONCE);
        TRY(vec_reserve(&walk->items, sizeof(struct names_item), room));
        struct names_item *items = item_at(walk, walk->items.count);
        int count = DUMP_READ(dump, tx,
                              names_list(dump->fs->names, tx, level->directory, level->cookie,
                                         items, (unsigned)room));
        TRY(count);
        level->ended = count == 0;
        if (level->ended)
            break;
        if (items[count - 1].cookie <= level->cookie)
            return -EIO;
        level->cookie = items[count - 1].cookie;
        walk->items.count += (size_t)count;
    }
    return 0;
}

struct salvage {
    struct walk *walk;
    struct level *level;
    size_t limit;
    bool overflowed;
};

static void keep_lowest(struct salvage *salvage)
{
    struct vec *items = &salvage->walk->items;
    sort_batch(salvage->walk, salvage->level, by_cookie);
    salvage->overflowed |= items->count > salvage->level->first + salvage->limit;
    items->count = MIN(items->count, salvage->level->first + salvage->limit);
}

static int add_salvaged(void *context, snode_id directory, const struct names_item *item)
{
    struct salvage *salvage = context;
    struct vec *items = &salvage->walk->items;
    (void)directory;
    if (item->cookie <= salvage->level->cookie)
        return 0;
    if (items->count - salvage->level->first >= 2 * salvage->limit)
        keep_lowest(salvage);
    struct names_item *copy = vec_append(items, sizeof(*item), 1);
    if (!copy)
        return -ENOMEM;
    *copy = *item;
    return 0;
}

/* Takes up a broken listing where it stopped, from the slots themselves. */
static int fetch_salvaged(struct walk *walk, struct level *level, size_t limit)
{
    struct salvage salvage = {walk, level, limit, false};
    if (names_salvage(walk->dump->fs->names, level->directory, add_salvaged, &salvage) == -ENOMEM)
        return -ENOMEM;
    keep_lowest(&salvage);
    level->ended = !salvage.overflowed;
    if (!level->ended)
        level->cookie = item_at(walk, walk->items.count - 1)->cookie;
    return 0;
}

static int fetch(struct walk *walk, struct level *level)
{
    size_t limit = MIN(BATCH_MAX, MAX(ITEMS_MAX - MIN(level->first, ITEMS_MAX), 1));
    if (!level->damaged) {
        int result = fetch_listed(walk, level, limit);
        level->damaged = result < 0;
        if (level->damaged) {
            dump_readable(walk->dump, result, "all entries of %s", PATH_TEXT(walk->path));
            level->ended = !dump_is_still(walk->dump);
        }
    }
    if (level->damaged && !level->ended)
        TRY(fetch_salvaged(walk, level, limit));
    sort_batch(walk, level, by_name_backwards);
    return 0;
}

/* ---- Walking ---- */

static struct walk_entry entry_here(const struct walk *walk, snode_id parent, snode_id inode,
                                    size_t name_length)
{
    const char *end = (const char *)walk->path->items + walk->path->count;
    return (struct walk_entry){
        .path = walk->path,
        .name = {end - name_length, name_length},
        .depth = walk->levels.count,
        .parent = parent,
        .inode = inode,
    };
}

/* Visits what the path now names. Once that is done with, the path is cut to `cut_to`. */
static int arrive(struct walk *walk, snode_id parent, const struct names_item *item, size_t cut_to)
{
    struct dump *dump = walk->dump;
    struct walk_entry entry = entry_here(walk, parent, item->entry.inode, item->length);
    struct fs_attr attr;

    int result = fs_getattr(dump->fs, entry.inode, &attr);
    if (result < 0)
        dump_readable(dump, result, "inode %" PRIu32 ", %s", entry.inode.v, PATH_TEXT(walk->path));
    entry.attr = result < 0 ? NULL : &attr;
    entry.is_directory =
        entry.attr ? S_ISDIR(attr.mode) : result == -EIO && item->entry.type == DT_DIR;
    bool repeated = entry.is_directory && was_seen(walk, entry.inode);
    if (repeated && dump_is_still(dump))
        report_problem(&dump->report, "directory %s has a second name", PATH_TEXT(walk->path));
    mark_seen(walk, entry.inode);

    if (!repeated && (entry.attr || entry.is_directory)) {
        result = walk->walker->enter(walk->walker->context, &entry);
        if (result != 0)
            return result;
    }
    if (repeated || !entry.is_directory) {
        path_cut(walk->path, cut_to);
        return 0;
    }
    struct level *level = vec_append(&walk->levels, sizeof(*level), 1);
    if (!level)
        return -ENOMEM;
    *level = (struct level){
        .directory = entry.inode,
        .parent = parent,
        .first = walk->items.count,
        .path_length = walk->path->count,
        .cut_to = cut_to,
        .name_length = item->length,
        .ended = !dump_may(dump, entry.inode, R_OK | X_OK),
    };
    return 0;
}

static int leave(struct walk *walk, const struct level *level)
{
    walk->levels.count--;
    struct walk_entry entry = entry_here(walk, level->parent, level->directory, level->name_length);
    entry.is_directory = true;
    int result = walk->walker->leave ? walk->walker->leave(walk->walker->context, &entry) : 0;
    path_cut(walk->path, level->cut_to);
    return result;
}

static int advance(struct walk *walk)
{
    struct level *level = (struct level *)walk->levels.items + walk->levels.count - 1;
    if (walk->items.count == level->first)
        return level->ended ? leave(walk, level) : fetch(walk, level);

    const struct names_item *item = item_at(walk, --walk->items.count);
    TRY(dump_progress(walk->dump, walk->visited++, walk->total));
    /* Such a name could lead an archive out of the folder that it is unpacked in. */
    if (name_verify((struct name){item->name, item->length}) < 0) {
        report_problem(&walk->dump->report, "%s has an entry with the impossible name \"%s\"",
                       PATH_TEXT(walk->path), ESCAPED(item->name));
        return 0;
    }
    TRY(path_append(walk->path, item->name, item->length));
    return arrive(walk, level->directory, item, level->path_length);
}

static int walk_from(struct walk *walk, snode_id start, size_t cut_to)
{
    int result = arrive(walk, SNODE(0), &(struct names_item){.entry = {start, DT_DIR}}, cut_to);
    while (result == 0 && walk->levels.count > 0)
        result = advance(walk);
    return result;
}

/* ---- Rescuing what no path reached ---- */

/* The tops of lost subtrees come first, so that what lies below them keeps its name. */
enum rescue_pass {
    RESCUE_TOPS,
    RESCUE_DIRECTORIES,
    RESCUE_ALL
};

struct rescue {
    struct walk *walk;
    enum rescue_pass pass;
};

static bool has_lost_parent(struct walk *walk, snode_id directory)
{
    snode_id parent;
    int result =
        DUMP_READ(walk->dump, tx, names_parent(walk->dump->fs->names, tx, directory, &parent));
    return result == 0 && !was_seen(walk, parent);
}

static int rescue_one(void *context, const struct snode *snode)
{
    const struct rescue *rescue = context;
    struct walk *walk = rescue->walk;

    if (snode->head.kind != SNODE_INODE || was_seen(walk, snode->id) ||
        snode->head.todo & (TODO_ORPHAN | TODO_DELETE))
        return 0;
    if (rescue->pass != RESCUE_ALL && !S_ISDIR(snode->head.mode))
        return 0;
    if (rescue->pass == RESCUE_TOPS && has_lost_parent(walk, snode->id))
        return 0;
    char name[32];
    int length = snprintf(name, sizeof(name), "lost+found/#%" PRIu32, snode->id.v);
    TRY(path_append(walk->path, name, (size_t)length));
    report_problem(&walk->dump->report, "inode %" PRIu32 " has lost its name, and stands as /%s",
                   snode->id.v, name);
    return walk_from(walk, snode->id, 1);
}

static int rescue_all(struct walk *walk)
{
    int result = 0;
    for (enum rescue_pass pass = RESCUE_TOPS; pass <= RESCUE_ALL && result == 0; pass++)
        result = dump_each_snode(walk->dump, rescue_one, &(struct rescue){walk, pass},
                                 pass == RESCUE_ALL);
    return result;
}

int dump_walk(struct dump *dump, snode_id start, struct vec *path, const struct walker *walker)
{
    struct walk walk = {.dump = dump, .walker = walker, .path = path};
    uint64_t problems = dump->report.problems;
    size_t length = path->count;

    walk.seen = calloc(SNODE_LIMIT / 8, 1);
    if (!walk.seen)
        return -ENOMEM;
    walk.total = dump_count_snodes(dump);
    int result = walk_from(&walk, start, length);
    if (result == 0 && walker->rescue && dump->report.problems > problems && start.v == FS_ROOT.v &&
        dump_is_still(dump) && !dump->options.viewer)
        result = rescue_all(&walk);
    path_cut(path, length);
    vec_free(&walk.levels);
    vec_free(&walk.items);
    free(walk.seen);
    return result;
}

int dump_walk_all(struct dump *dump, const struct walker *walker)
{
    struct vec path = {0};
    TRY(path_append(&path, "", 0));
    int result = dump_walk(dump, dump->options.top, &path, walker);
    vec_free(&path);
    return result;
}

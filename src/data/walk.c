/* Walking a whole map, for the inspector and the checker. */
#include <inttypes.h>

#include "data_private.h"

struct walk {
    struct data *data;
    snode_id file;
    const struct data_visitor *visitor;
    struct report *report;
    struct data_run pending; /* gathers neighbouring entries into one run */
    bool damaged;
};

/* Why a load failed, kept for after its transaction. */
struct failure {
    pool_off at;
    const char *why;
};

static int note_failure(struct tx *tx, int result, struct failure *failure)
{
    failure->at = tx->damage.at;
    failure->why = tx->damage.what && tx->damage.why ? tx->damage.why : "it cannot be read";
    return result;
}

static void report_damage(struct walk *walk, const char *what, const struct failure *failure)
{
    walk->damaged = true;
    report_problem(walk->report, "inode %" PRIu32 ": the %s at %" PRIu64 " is damaged: %s",
                   walk->file.v, what, failure->at.v, failure->why);
}

static int flush_run(struct walk *walk)
{
    struct data_run run = walk->pending;
    walk->pending.pages = 0;
    return run.pages && walk->visitor->run ? walk->visitor->run(walk->visitor->context, &run) : 0;
}

static int add_run(struct walk *walk, const struct data_run *run)
{
    if (run->state == DATA_HOLE || !run->pages)
        return 0;
    if (walk->pending.pages && run_continues(&walk->pending, run)) {
        walk->pending.pages += run->pages;
        return 0;
    }
    TRY(flush_run(walk));
    walk->pending = *run;
    return 0;
}

/* A head that names its place in the tree also keeps a damaged tree from being walked twice. */
static int verify_head(struct tx *tx, snode_id file, const struct table *table)
{
    struct table_head head;
    TRY(tx_load(tx, table->at, &head, sizeof(head), "file page table"));
    if (head.owner != file.v || head.level != table->level || head.first_page != table->first_page)
        return tx_damage(tx, table->at, "file page table", "it belongs elsewhere");
    return 0;
}

static int walk_table(struct walk *walk, const struct table *table, bool root)
{
    struct journal *journal = walk->data->store->journal;
    const struct data_visitor *visitor = walk->visitor;
    struct failure failure;
    if (!root &&
        TX_READ(journal, tx, note_failure(tx, verify_head(tx, walk->file, table), &failure)) < 0) {
        report_damage(walk, "page table", &failure);
        return 0;
    }
    if (visitor->table)
        TRY(visitor->table(visitor->context, table->at, TABLE_SIZE, table->level, root));

    bool reported = false, empty = true;
    for (unsigned slot = 0; slot < TABLE_SLOTS; slot++) {
        struct entry entry = {0};
        int result = TX_READ(journal, tx,
                             note_failure(tx, table_load_entry(tx, table, slot, &entry), &failure));
        empty &= result == 0 && !entry.child.at.v && entry.run.state == DATA_HOLE;
        if (result == 0) {
            TRY(entry.child.at.v ? walk_table(walk, &entry.child, false)
                                 : add_run(walk, &entry.run));
        } else if (!reported) {
            report_damage(walk, "page table", &failure);
            reported = true;
        }
    }
    if (empty)
        report_damage(walk, "page table", &(struct failure){table->at, "it maps nothing"});
    return 0;
}

static bool load_map(struct walk *walk, struct file_map *map)
{
    struct file file = {0};
    struct failure failure;
    int result = TX_READ(walk->data->store->journal, tx,
                         note_failure(tx, file_load(walk->data, tx, walk->file, &file), &failure));
    if (result < 0)
        report_damage(walk, "file map", &failure);
    *map = file.map;
    return result == 0;
}

static int walk_map(struct walk *walk, const struct file_map *map)
{
    if (map->levels) {
        struct table root = table_root(map);
        TRY(walk_table(walk, &root, true));
    }
    for (unsigned i = 0; !map->levels && i < MAP_INLINE_EXTENTS; i++) {
        struct data_run run = map_inline_run(map, i);
        TRY(add_run(walk, &run));
    }
    return flush_run(walk);
}

int data_walk(struct data *data, snode_id file, const struct data_visitor *visitor,
              struct report *report)
{
    struct walk walk = {.data = data, .file = file, .visitor = visitor, .report = report};
    struct file_map map;
    return load_map(&walk, &map) ? walk_map(&walk, &map) : 0;
}

int data_table_owner(struct tx *tx, pool_off table, snode_id *owner)
{
    struct table_head head;
    TRY(tx_load(tx, table, &head, sizeof(head), "file page table"));
    *owner = SNODE(head.owner);
    return 0;
}

/* ---- Checking ---- */

struct check {
    snode_id file;
    struct file_map map;
    struct audit *audit;
    struct report *report;
    uint64_t pages;
};

static bool written_past_the_end(const struct file_map *map, const struct data_run *run)
{
    uint64_t first = MAX(run->page, divide_up(map->size, POOL_PAGE));
    if (run->state != DATA_WRITTEN || first >= run_end(run))
        return false;
    return !(map->flags & MAP_HAS_DEAD) || first < map->dead_first ||
           run_end(run) - 1 > map->dead_last;
}

static int check_run(void *context, const struct data_run *run)
{
    struct check *check = context;
    check->pages += run->pages;
    audit_extent(check->audit, (struct extent){run->at, (uint32_t)run->pages},
                 file_space_kind(&check->map), check->file);
    if (written_past_the_end(&check->map, run))
        report_problem(check->report,
                       "inode %" PRIu32 ": page %" PRIu64 " is written but lies past its %" PRIu64
                       " bytes",
                       check->file.v, run_end(run) - 1, check->map.size);
    return 0;
}

static int check_table(void *context, pool_off at, uint64_t size, unsigned level, bool root)
{
    struct check *check = context;
    (void)level;
    if (!root)
        audit_object(check->audit, at, size, SPACE_PAGE_TABLE, check->file);
    return 0;
}

/* Returns 1 if the edge and the map agree about the table's root. */
static int root_agrees(struct graph *graph, struct tx *tx, const struct check *check)
{
    node_id root;
    int result =
        edge_follow(graph, tx, PLAIN_EDGE(snode_node(check->file), EDGE_PAGE_TABLE), &root);
    if (result == -ENOENT)
        return !check->map.levels;
    TRY(result);
    if (!check->map.levels || root.v != node_at(check->file, OFF(check->map.root)).v)
        return 0;
    struct node node;
    TRY(node_watch(graph, tx, root, &node));
    return node.size == TABLE_WORDS_SIZE &&
           node.bytes_at.v == check->map.root + sizeof(struct table_head);
}

void data_check_file(struct data *data, snode_id file, struct audit *audit, struct report *report)
{
    struct check check = {.file = file, .audit = audit, .report = report};
    struct data_visitor visitor = {.context = &check, .run = check_run, .table = check_table};
    struct walk walk = {.data = data, .file = file, .visitor = &visitor, .report = report};
    if (!load_map(&walk, &check.map))
        return;
    if (TX_READ(data->store->journal, tx, root_agrees(data->graph, tx, &check)) != 1)
        report_problem(report, "inode %" PRIu32 ": its map and its edge name different page tables",
                       file.v);
    if (walk_map(&walk, &check.map) == 0 && !walk.damaged && check.pages != check.map.pages)
        report_problem(report, "inode %" PRIu32 ": it counts %" PRIu64 " pages but maps %" PRIu64,
                       file.v, check.map.pages, check.pages);
}

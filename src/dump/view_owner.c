/* The `owner` view: from a byte of the pool to the structure, and the file, that it belongs to. */
#include "dump_private.h"

struct search {
    struct dump *dump;
    snode_id owner;
    uint32_t paths_found;
};

/* A page of this kind names no owner, as it serves the pool as a whole. */
static const char *system_part(const struct pool *pool, uint64_t at)
{
    const struct pool_super *super = &pool->super;
    if (at >= super->map_at && at - super->map_at < pool_map_size(pool_size(pool)))
        return "page_map";
    if (at >= POOL_LANES_AT)
        return at - POOL_LANES_AT < super->lane_count * super->lane_size ? "journal" : "reserved";
    uint64_t page = round_down(at, POOL_PAGE);
    if (page % POOL_TWIN_DISTANCE == POOL_SUPER_AT)
        return "superblock";
    if (page % POOL_TWIN_DISTANCE == POOL_MARK_AT)
        return "journal_mark";
    return page == POOL_ANCHORS_AT ? "anchors" : "reserved";
}

static int show_file_offset(void *context, const struct data_run *run)
{
    struct dump *dump = context;
    uint64_t at = dump->query->offset;
    if (at < run->at.v || at - run->at.v >= run->pages * POOL_PAGE)
        return dump_step(dump);
    sheet_number(&dump->sheet, "file_offset", run->page * POOL_PAGE + at - run->at.v);
    return 1;
}

static void show_path(struct sheet *sheet, const struct vec *path)
{
    sheet_row(sheet);
    sheet_bytes(sheet, "path", path->items, path->count);
    sheet_row_end(sheet);
}

static int show_if_owner(void *context, const struct walk_entry *entry)
{
    struct search *search = context;
    if (entry->inode.v != search->owner.v)
        return 0;
    show_path(&search->dump->sheet, entry->path);
    return !entry->attr || entry->is_directory || ++search->paths_found >= entry->attr->links;
}

/* A file does not know its names, so only a walk can find them. */
static int show_paths(struct dump *dump, const struct snode *owner)
{
    struct vec path = {0};
    bool known = S_ISDIR(owner->head.mode) && dump_directory_path(dump, owner->id, &path) == 0;
    if (known)
        show_path(&dump->sheet, &path);
    vec_free(&path);
    if (known || owner->head.kind != SNODE_INODE || owner->head.todo & TODO_ORPHAN)
        return 0;
    struct search search = {.dump = dump, .owner = owner->id};
    return dump_walk_all(dump, &(struct walker){.context = &search, .enter = show_if_owner});
}

static void show_flags(struct dump *dump, const struct snode *owner)
{
    /* The head alone knows this flag, which also holds for a lease and a file being deleted. */
    struct fs_attr attr = {.flags = owner->head.flags & SNODE_WIPE ? FS_FLAG_SECURE : 0};
    if (owner->head.kind == SNODE_INODE && !(owner->head.todo & TODO_DELETE))
        dump_readable(dump, fs_getattr(dump->fs, owner->id, &attr), "inode %" PRIu32, owner->id.v);
    sheet_word(&dump->sheet, "flags", flags_text((char[64]){0}, attr.flags));
}

static int show_owner(struct dump *dump, const struct graph_trace *trace)
{
    static const struct column columns[] = {{"path", 0}, {0}};
    struct sheet *sheet = &dump->sheet;
    struct snode owner = {.id = trace->owner, .head.kind = SNODE_INODE};
    bool damaged;

    if (trace->owner.v == 0) {
        sheet_null(sheet, "inode");
    } else {
        sheet_number(sheet, "inode", trace->owner.v);
        struct snode loaded;
        int result = DUMP_READ(dump, tx, snode_watch(dump->fs->graph, tx, trace->owner, &loaded));
        if (dump_readable(dump, result, "s-node %" PRIu32, trace->owner.v)) {
            owner = loaded;
            sheet_word(sheet, "type", snode_type_name(&owner.head));
            show_flags(dump, &owner);
        }
        if (trace->kind == SPACE_DATA)
            TRY(dump_each_run(dump, trace->owner, show_file_offset, dump, &damaged));
    }
    sheet_table(sheet, "paths", columns);
    if (trace->owner.v != 0)
        TRY(show_paths(dump, &owner));
    sheet_table_end(sheet);
    return 0;
}

int view_owner(struct dump *dump)
{
    struct sheet *sheet = &dump->sheet;
    pool_off at = OFF(dump->query->offset);
    struct graph_trace trace;

    sheet_number(sheet, "offset", at.v);
    if (!dump_readable(dump, fs_trace(dump->fs, at, &trace), "what lies at offset %" PRIu64,
                       at.v)) {
        sheet_word(sheet, "class", "unreadable");
        return show_owner(dump, &(struct graph_trace){0});
    }
    sheet_word(sheet, "class", space_class_name(trace.kind));
    if (trace.kind == SPACE_SYSTEM)
        sheet_word(sheet, "part", system_part(dump->fs->store.pool, at.v));
    sheet_number(sheet, "start", trace.start.v);
    sheet_size(sheet, "size", trace.size);
    if (trace.node.v != 0)
        sheet_word(sheet, "node", ID_TEXT(trace.node));
    if (trace.kind == SPACE_WIPE && trace.owner.v != 0) {
        /* That number may be another file's by now. */
        sheet_number(sheet, "given_up_by", trace.owner.v);
        trace.owner = SNODE(0);
    }
    return show_owner(dump, &trace);
}

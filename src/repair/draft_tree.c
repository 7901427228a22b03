/* Drafting the tree: the entries from the root down, then lost+found, then the link counts. */
#include <stdio.h>
#include <unistd.h>

#include "repair_private.h"

#define LOST_AND_FOUND "lost+found"

struct planting {
    struct repair *repair;
    struct vec pending;   /* snode_id: directories whose entries are yet to be placed */
    size_t found_entries; /* those after them have names that repair gave */
    snode_id lost_and_found;
};

static struct found_entry *entry_at(const struct repair *repair, uint32_t number)
{
    return (struct found_entry *)repair->entries.items + number - 1;
}

/* The inode that an entry may name, or NULL. */
static struct found_snode *named_by(const struct repair *repair, const struct found_entry *entry)
{
    struct found_snode *snode = found_snode(repair, entry->inode);
    bool fits = snode && snode->kept && entry->inode.v != FS_ROOT.v &&
                found_is(snode, DTTOIF((uint32_t)entry->type));
    return fits && (!entry->doubtful || snode->guesses > 0) ? snode : NULL;
}

static int place(struct planting *planting, uint32_t number, struct found_snode *snode)
{
    struct repair *repair = planting->repair;
    const struct found_entry *entry = entry_at(repair, number);
    TRY(DRAFT(repair, names_insert(repair->draft.names, tx, entry->directory, entry_name(entry),
                                   (struct names_entry){entry->inode, entry->type},
                                   inode_gate(&snode->inode))));
    if (snode->names++ == 0 || entry->doubtful)
        snode->entry = number;
    snode->losses |= entry->doubtful ? LOST_CERTAINTY : 0;
    if (entry->type != DT_DIR)
        return 0;
    found_snode(repair, entry->directory)->subfolders++;
    return append(&planting->pending, &entry->inode, sizeof(snode_id));
}

static int place_children(struct planting *planting, snode_id directory)
{
    struct repair *repair = planting->repair;
    for (uint32_t number = found_snode(repair, directory)->first_child;
         number != 0 && number <= planting->found_entries &&
         entry_at(repair, number)->directory.v == directory.v;
         number++) {
        const struct found_entry *entry = entry_at(repair, number);
        struct found_snode *snode = named_by(repair, entry);
        bool has_room = snode && snode->names < (entry->type == DT_DIR ? 1 : FS_LINK_MAX);
        int result = has_room ? place(planting, number, snode) : -EEXIST;
        if (result != -EEXIST)
            TRY(result);
        else if (!entry->doubtful)
            note_loss(repair, "the entry \"%s\" of directory %u is removed, as inode %u %s",
                      ESCAPED(entry->name), directory.v, entry->inode.v,
                      snode ? "cannot have that name" : "is lost");
    }
    return 0;
}

static int place_pending(struct planting *planting)
{
    while (planting->pending.count > 0)
        TRY(place_children(planting,
                           ((snode_id *)planting->pending.items)[--planting->pending.count]));
    return 0;
}

/* ---- lost+found ---- */

/* Gives an inode the name `stem` in a directory, or the first of `stem`.1 and so on that is free.
 */
static int give_name(struct planting *planting, snode_id directory, const char *stem, snode_id id)
{
    struct repair *repair = planting->repair;
    struct found_snode *snode = found_snode(repair, id);
    int result = -EEXIST;
    for (unsigned attempt = 0; result == -EEXIST; attempt++) {
        char *name;
        TRY(vec_reserve(&repair->made_up_names, sizeof(name), 1));
        int length =
            attempt ? asprintf(&name, "%s.%u", stem, attempt) : asprintf(&name, "%s", stem);
        if (length < 0)
            return -ENOMEM;
        ((char **)repair->made_up_names.items)[repair->made_up_names.count++] = name;
        struct found_entry entry = {.directory = directory,
                                    .inode = id,
                                    .name = name,
                                    .length = (uint8_t)length,
                                    .type = (uint8_t)IFTODT(inode_type(&snode->inode))};
        TRY(append(&repair->entries, &entry, sizeof(entry)));
        result = place(planting, (uint32_t)repair->entries.count, snode);
    }
    return result;
}

static int need_lost_and_found(struct planting *planting)
{
    struct repair *repair = planting->repair;
    struct names_entry entry;
    if (planting->lost_and_found.v)
        return 0;
    if (TX_READ(repair->draft.store.journal, tx,
                names_lookup(repair->draft.names, tx, FS_ROOT, NAME(LOST_AND_FOUND), &entry)) ==
            0 &&
        entry.type == DT_DIR) {
        /* What lay behind closed directories must not come out where others can look. */
        const struct snode_head *head = &found_snode(repair, entry.inode)->inode.snode.head;
        if ((head->uid == 0 || head->uid == geteuid()) && !(head->mode & (S_IRWXG | S_IRWXO))) {
            planting->lost_and_found = entry.inode;
            return 0;
        }
    }
    struct found_snode *directory;
    TRY(found_snode_invent(repair, S_IFDIR, &directory));
    TRY(draft_snode(repair, directory));
    planting->lost_and_found = found_id(directory);
    return give_name(planting, FS_ROOT, LOST_AND_FOUND, found_id(directory));
}

static int adopt(struct planting *planting, snode_id id)
{
    TRY(need_lost_and_found(planting));
    struct found_snode *snode = found_snode(planting->repair, id);
    char stem[32];
    if (snode->pages_of.v) {
        (void)snprintf(stem, sizeof(stem), "#%u.pages", snode->pages_of.v);
    } else {
        (void)snprintf(stem, sizeof(stem), "#%u", id.v);
        snode->losses |= LOST_NAME;
    }
    TRY(give_name(planting, planting->lost_and_found, stem, id));
    return place_pending(planting);
}

/* The top of the detached tree that a directory is in, or a member of the ring above it. */
static snode_id top_above(const struct repair *repair, struct found_snode *snode)
{
    uint32_t climb = found_id(snode).v;
    while (snode->entry && snode->climb != climb) {
        snode->climb = climb;
        struct found_snode *parent = found_snode(repair, entry_at(repair, snode->entry)->directory);
        if (!parent || !parent->kept || parent->names > 0 || !found_is(parent, S_IFDIR))
            break;
        snode = parent;
    }
    return found_id(snode);
}

/* Directories go first, as they bring their entries along. */
static int adopt_orphans(struct planting *planting, bool directories)
{
    struct repair *repair = planting->repair;
    for (size_t i = 0; i < repair->snodes.count;) {
        struct found_snode *snode = (struct found_snode *)repair->snodes.items + i;
        if (snode->kept && snode->names == 0 && snode->inode.snode.head.kind == SNODE_INODE &&
            found_is(snode, S_IFDIR) == directories)
            TRY(adopt(planting, directories ? top_above(repair, snode) : found_id(snode)));
        else
            i++;
    }
    return 0;
}

/* ---- The whole ---- */

static void index_entries(struct repair *repair)
{
    EACH (struct found_snode, snode, &repair->snodes)
        snode->names = found_id(snode).v == FS_ROOT.v;
    for (uint32_t number = (uint32_t)repair->entries.count; number > 0; number--) {
        const struct found_entry *entry = entry_at(repair, number);
        struct found_snode *directory = found_snode(repair, entry->directory);
        struct found_snode *snode = named_by(repair, entry);
        if (directory)
            directory->first_child = number;
        if (snode)
            snode->entry = number;
    }
}

static int store_record(struct graph *graph, struct tx *tx, struct inode inode)
{
    TRY(snode_locate(graph, tx, inode.snode.id, &inode.snode.at));
    return inode_store(tx, &inode);
}

static int store_records(struct repair *repair)
{
    EACH (struct found_snode, snode, &repair->snodes) {
        if (!snode->kept || snode->inode.snode.head.kind != SNODE_INODE)
            continue;
        uint32_t links = found_is(snode, S_IFDIR) ? 2 + snode->subfolders : snode->names;
        if (snode->has_record && snode->inode.record.links != links)
            note_change(repair, "the link count of inode %u goes from %u to %u", found_id(snode).v,
                        snode->inode.record.links, links);
        snode->inode.record.links = links;
        TRY(DRAFT(repair, store_record(repair->draft.graph, tx, snode->inode)));
    }
    return 0;
}

static int plant(struct planting *planting)
{
    struct repair *repair = planting->repair;
    names_gate gate = inode_gate(&found_snode(repair, FS_ROOT)->inode);
    index_entries(repair);
    TRY(DRAFT(repair, names_make_root(repair->draft.names, tx, FS_ROOT, gate)));
    TRY(append(&planting->pending, &FS_ROOT, sizeof(snode_id)));
    TRY(place_pending(planting));
    TRY(adopt_orphans(planting, true));
    TRY(adopt_orphans(planting, false));
    return store_records(repair);
}

int draft_tree(struct repair *repair)
{
    struct planting planting = {.repair = repair, .found_entries = repair->entries.count};
    int result = plant(&planting);
    vec_free(&planting.pending);
    return result;
}

/* Deciding what each s-node is, whether it stays, and which of its doubtful names to believe. */
#include "repair_private.h"

static int assume_kind(struct repair *repair, snode_id id, enum snode_kind kind, uint32_t type)
{
    struct found_snode *snode = found_snode_add(repair, id);
    if (!snode)
        return -ENOMEM;
    const struct snode_head *head = &snode->inode.snode.head;
    bool is_fixed = id.v == FS_ROOT.v || id.v == SNODE_CATALOG.v;
    if (head->kind == 0 || (is_fixed && (head->kind != kind || (head->mode & S_IFMT) != type)))
        found_snode_make_up(snode, kind, type);
    return 0;
}

/* An entry tells the type of an inode whose head is lost, and that its parent is a directory. */
static int learn_from_entry(struct repair *repair, const struct found_entry *entry)
{
    uint32_t type = DTTOIF((uint32_t)entry->type);
    if (entry->inode.v < SNODE_FIRST_ORDINARY || entry->directory.v == SNODE_CATALOG.v)
        return 0;
    if (!entry->doubtful && entry->directory.v != FS_ROOT.v)
        TRY(assume_kind(repair, entry->directory, SNODE_INODE, S_IFDIR));
    if (!entry->doubtful)
        TRY(assume_kind(repair, entry->inode, SNODE_INODE, type));
    struct found_snode *snode = found_snode(repair, entry->inode);
    if (snode && found_is(snode, type))
        ++*(entry->doubtful ? &snode->guesses : &snode->names);
    return 0;
}

static void mend_record(const struct repair *repair, struct found_snode *snode)
{
    struct inode *inode = &snode->inode;
    inode->snode.head.mode &= S_IFMT | ALLPERMS;
    if (snode->has_record && !inode_flaw(inode))
        return;
    snode->has_record = false;
    snode->losses |= LOST_TIMES;
    inode->record = (struct inode_record){0};
    for (enum inode_time which = 0; which < INODE_TIMES; which++)
        inode_set_time(inode, which, fs_now(&repair->draft));
}

static void judge_inode(struct repair *repair, struct found_snode *snode)
{
    mend_record(repair, snode);
    unsigned todo = snode->inode.snode.head.todo;
    uint32_t links = snode->inode.record.links;
    bool is_root = found_id(snode).v == FS_ROOT.v;
    bool unlinked = snode->has_record ? links == 0 : todo & TODO_ORPHAN;
    snode->doomed = !is_root && ((todo & TODO_DELETE) || (unlinked && snode->names == 0));
    if (found_is(snode, S_IFREG))
        snode->kept = snode->has_map;
    else
        snode->kept = snode->has_record || !(found_is(snode, S_IFCHR) || found_is(snode, S_IFBLK));
    if (!snode->kept && !snode->doomed && snode->names == 0)
        note_loss(repair, "inode %u is lost, and so is its name", found_id(snode).v);
    snode->kept &= !snode->doomed;

    /* With more names on offer than it lacks, there is no telling the right from the stale. */
    uint32_t wanted = found_is(snode, S_IFDIR) || !snode->has_record ? 1 : links;
    if (snode->names + snode->guesses > wanted)
        snode->guesses = 0;
}

int judge_snodes(struct repair *repair)
{
    TRY(assume_kind(repair, FS_ROOT, SNODE_INODE, S_IFDIR));
    TRY(assume_kind(repair, SNODE_CATALOG, SNODE_SYSTEM, 0));
    EACH (const struct found_entry, entry, &repair->entries)
        TRY(learn_from_entry(repair, entry));

    EACH (struct found_snode, snode, &repair->snodes) {
        const struct snode_head *head = &snode->inode.snode.head;
        if (head->kind == 0 && snode->has_map && !snode->map_is_bad && snode->has_record)
            found_snode_make_up(snode, SNODE_INODE, S_IFREG);
        if (head->kind == SNODE_INODE) {
            judge_inode(repair, snode);
        } else if (head->kind == SNODE_APPLICATION) {
            snode->doomed = head->todo & TODO_DISCARD;
            snode->kept = !snode->doomed;
        } else if (found_id(snode).v == SNODE_CATALOG.v) {
            snode->kept = true;
        } else if (head->kind == SNODE_SYSTEM) {
            snode->doomed = true;
            note_loss(repair, "lease %u is dropped, with any direct writes that only its log holds",
                      found_id(snode).v);
        } else {
            note_loss(repair, "s-node %u has lost its head, and goes unless it has nodes",
                      found_id(snode).v);
        }
    }
    return 0;
}

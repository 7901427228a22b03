/*
 * This layer's part of the checker, in three passes: each inode by itself, the tree from its root,
 * and then each link count against what the tree showed.
 */
#include <stdlib.h>

#include "fs_acl.h"
#include "fs_inode.h"

#define LIST_BATCH 32

/* What the later passes need of an inode. */
struct tally {
    snode_id id;
    uint32_t links;
    uint32_t entries;
    uint32_t subdirectories;
    uint8_t type; /* DT_UNKNOWN if the inode is too damaged to tell */
};

struct checker {
    struct fs *fs;
    struct audit *audit;
    struct report *report;
    struct fs_census census;
    struct vec tallies; /* in the order of their IDs */
    struct vec buffer;  /* for one value at a time */
};

/* ---- Each inode by itself ---- */

/* The findings of one attempt, to be reported once the transaction has ended. */
struct examination {
    struct inode inode;
    bool loaded;
    const char *flaw;
    uint64_t xattrs, targets, attached;
    unsigned traits;
    int class;   /* that its extended attribute names */
    bool tagged; /* applications arrange their own nodes as they like */
    struct fs *fs;
    struct tx *tx;
    struct vec *buffer;
};

static int examine_edge(void *context, const struct edge *edge)
{
    struct examination *exam = context;
    bool is_own = !node_is_snode(edge->target);
    exam->attached += is_own;
    exam->tagged |= edge->type >= EDGE_GARBAGE;
    exam->targets += edge->type == EDGE_SYMLINK;
    if (edge->type != EDGE_XATTR)
        return 0;
    struct name name = {edge->key, edge->key_size};
    struct node value;
    exam->xattrs++;
    if (edge->form != EDGE_KEYED || xattr_verify_name(name) < 0 || !is_own) {
        exam->flaw = "an extended attribute has an impossible name or value";
        return 0;
    }
    exam->traits |= xattr_trait(name);
    TRY(node_watch(exam->fs->graph, exam->tx, edge->target, &value));
    if (value.size > FS_XATTR_VALUE_MAX)
        return tx_damage(exam->tx, value.bytes_at, "inode", "an extended attribute is too large");
    TRY(vec_reserve(exam->buffer, 1, value.size));
    TRY(value_read(exam->tx, &value, exam->buffer->items, "extended attribute"));
    if (class_is_named(name))
        exam->class = fs_class_parse(exam->buffer->items, value.size);
    return 0;
}

static int examine_edges(struct examination *exam)
{
    const struct inode *inode = &exam->inode;
    struct edge_range range = {.source = snode_node(inode->snode.id)};
    if (inode->snode.head.edges_out > 0)
        TRY(edge_list(exam->fs->graph, exam->tx, &range, examine_edge, exam));
    if (exam->xattrs != inode->record.xattrs || exam->traits != inode->record.traits)
        exam->flaw = "its extended attributes differ from its record of them";
    if (exam->class != (int)inode_class(inode))
        exam->flaw = "its cache class differs from its extended attribute";
    if (exam->targets != (inode_type(inode) == S_IFLNK))
        exam->flaw = "its type disagrees with whether it has a target";
    if (!exam->tagged && exam->attached < inode->snode.head.nodes)
        exam->flaw = "it has a node that no edge leads to";
    return 0;
}

static int examine_acls(struct examination *exam, struct vec *acl)
{
    const struct inode *inode = &exam->inode;
    if (inode->record.traits & TRAIT_ACCESS_ACL) {
        TRY(xattr_load_acl(exam->fs, exam->tx, inode, NAME(ACL_ACCESS_NAME), acl));
        if (acl_mode(acl->items, acl->count) != (inode->snode.head.mode & ACCESSPERMS))
            exam->flaw = "its mode disagrees with its ACL";
    }
    if (inode->record.traits & TRAIT_DEFAULT_ACL) {
        TRY(xattr_load_acl(exam->fs, exam->tx, inode, NAME(ACL_DEFAULT_NAME), acl));
        if (!inode_is_directory(inode))
            exam->flaw = "it has a default ACL but is not a directory";
    }
    return 0;
}

static int examine_by_type(struct examination *exam)
{
    const struct inode *inode = &exam->inode;
    struct data_info data;
    TRY(data_stat(exam->fs->data, exam->tx, inode->snode.id, &data));
    if (inode_type(inode) != S_IFREG && (data.size > 0 || data.pages > 0))
        exam->flaw = "it has contents but is not a regular file";
    if (data.trimming && !(inode->snode.head.todo & TODO_TRUNCATE))
        exam->flaw = "it is half truncated but not on the to-do list";
    if (inode_type(inode) == S_IFLNK) {
        char target[FS_SYMLINK_MAX + 1];
        TRY(inode_read_target(exam->fs, exam->tx, inode, target));
    }
    if (inode_is_directory(inode) && inode->record.links > 0) {
        names_gate gate;
        TRY(names_get_gate(exam->fs->names, exam->tx, inode->snode.id, &gate));
        if (gate.v != inode_gate(inode).v)
            exam->flaw = "its summary of search permission disagrees with its mode";
    }
    return 0;
}

/* Gives 1 for an s-node that is no inode. */
static int examine(struct checker *checker, struct tx *tx, snode_id id, struct examination *exam)
{
    *exam = (struct examination){.fs = checker->fs, .tx = tx, .buffer = &checker->buffer};
    exam->buffer->count = 0;
    int result = inode_load_any(checker->fs, tx, id, &exam->inode);
    if (result == -ESTALE)
        return 1;
    if (result == 0) {
        exam->loaded = true;
        if (exam->inode.snode.head.todo & TODO_DELETE)
            return 0;
        result = examine_edges(exam);
    }
    if (result == 0)
        result = examine_acls(exam, exam->buffer);
    if (result == 0)
        result = examine_by_type(exam);
    if (result == -EIO && tx->damage.what)
        exam->flaw = tx->damage.why;
    return result;
}

static void take_census(struct fs_census *census, const struct examination *exam)
{
    uint32_t type = inode_type(&exam->inode);
    census->files += type == S_IFREG;
    census->directories += type == S_IFDIR;
    census->symlinks += type == S_IFLNK;
    census->specials += type != S_IFREG && type != S_IFDIR && type != S_IFLNK;
    census->unlinked += exam->inode.record.links == 0;
    census->xattrs += exam->xattrs;
}

static int check_inode(struct checker *checker, snode_id id)
{
    struct examination exam;
    int result = TX_READ(checker->fs->store.journal, tx, examine(checker, tx, id, &exam));
    if (result == 1 || result == -ENOMEM)
        return MIN(result, 0);
    if (result < 0 || exam.flaw)
        report_problem(checker->report, "inode %u is damaged: %s", id.v,
                       exam.flaw ? exam.flaw : strerror(-result));
    data_check_file(checker->fs->data, id, checker->audit, checker->report);

    struct tally *tally = vec_append(&checker->tallies, sizeof(*tally), 1);
    if (!tally)
        return -ENOMEM;
    *tally = (struct tally){.id = id, .type = DT_UNKNOWN};
    if (!exam.loaded)
        return 0;
    tally->links = exam.inode.record.links;
    tally->type = (uint8_t)IFTODT(inode_type(&exam.inode));
    take_census(&checker->census, &exam);
    bool doomed = exam.inode.snode.head.todo & (TODO_ORPHAN | TODO_DELETE);
    if (doomed != (tally->links == 0))
        report_problem(checker->report, "inode %u has %u links but is %s deletion", id.v,
                       tally->links, doomed ? "awaiting" : "not awaiting");
    return 0;
}

static int check_inodes(struct checker *checker)
{
    struct fs *fs = checker->fs;
    for (snode_id id = SNODE(0);;) {
        snode_id next = id;
        int result = TX_READ(fs->store.journal, tx, snode_next(fs->graph, tx, id, &next));
        if (result == -ENOENT)
            return 0;
        if (result == 0)
            TRY(check_inode(checker, next));
        else if (result == -EIO && next.v > id.v)
            report_problem(checker->report, "inodes %u to %u cannot be found", id.v + 1, next.v);
        else
            return result;
        id = next;
    }
}

/* ---- The tree ---- */

static int compare_ids(const void *id, const void *tally)
{
    uint32_t a = ((const snode_id *)id)->v, b = ((const struct tally *)tally)->id.v;
    return (a > b) - (a < b);
}

static struct tally *tally_of(const struct checker *checker, snode_id id)
{
    if (checker->tallies.count == 0)
        return NULL;
    return bsearch(&id, checker->tallies.items, checker->tallies.count, sizeof(struct tally),
                   compare_ids);
}

static int push_directory(struct vec *pending, snode_id directory)
{
    snode_id *slot = vec_append(pending, sizeof(*slot), 1);
    if (!slot)
        return -ENOMEM;
    *slot = directory;
    return 0;
}

static int check_entry(struct checker *checker, struct tally *directory,
                       const struct names_item *item, struct vec *pending)
{
    struct tally *tally = tally_of(checker, item->entry.inode);
    directory->subdirectories += item->entry.type == DT_DIR;
    if (!tally || (tally->type != item->entry.type && tally->type != DT_UNKNOWN))
        report_problem(checker->report, "entry \"%s\" of directory %u names inode %u, which %s",
                       ESCAPED(item->name), directory->id.v, item->entry.inode.v,
                       tally ? "is of another type" : "does not exist");
    if (tally && tally->entries++ == 0 && item->entry.type == DT_DIR)
        return push_directory(pending, tally->id);
    return 0;
}

static int check_directory(struct checker *checker, struct tally *directory, struct vec *pending)
{
    struct fs *fs = checker->fs;
    struct names_item items[LIST_BATCH];
    for (uint64_t cookie = 0;;) {
        int count = TX_READ(fs->store.journal, tx,
                            names_list(fs->names, tx, directory->id, cookie, items, LIST_BATCH));
        if (count == 0 || count == -ENOMEM)
            return count;
        if (count < 0 || items[count - 1].cookie <= cookie) {
            report_problem(checker->report, "directory %u cannot be listed to its end",
                           directory->id.v);
            return 0;
        }
        for (int i = 0; i < count; i++)
            TRY(check_entry(checker, directory, &items[i], pending));
        cookie = items[count - 1].cookie;
    }
}

/* With a stack on the heap, as the tree's depth has no limit. */
static int check_tree(struct checker *checker)
{
    struct tally *root = tally_of(checker, FS_ROOT);
    if (!root || (root->type != DT_DIR && root->type != DT_UNKNOWN)) {
        report_problem(checker->report, "the root directory is missing");
        return 0;
    }
    root->entries = 1;
    struct vec pending = {0};
    int result = push_directory(&pending, FS_ROOT);
    while (result == 0 && pending.count > 0) {
        snode_id next = ((snode_id *)pending.items)[--pending.count];
        result = check_directory(checker, tally_of(checker, next), &pending);
    }
    vec_free(&pending);
    return result;
}

static void check_links(struct checker *checker, const struct tally *tally)
{
    bool is_directory = tally->type == DT_DIR;
    uint32_t expected = is_directory ? 2 + tally->subdirectories : tally->entries;
    if (tally->entries == 0) {
        if (tally->links > 0)
            report_problem(checker->report, "inode %u has %u links but no path leads to it",
                           tally->id.v, tally->links);
    } else if (is_directory && tally->entries > 1) {
        report_problem(checker->report, "directory %u has %u names", tally->id.v, tally->entries);
    } else if (tally->type != DT_UNKNOWN && tally->links != expected) {
        report_problem(checker->report, "inode %u counts %u links but has %u", tally->id.v,
                       tally->links, expected);
    }
}

int fs_check(struct fs *fs, struct audit *audit, struct report *report, struct fs_census *census)
{
    struct checker checker = {.fs = fs, .audit = audit, .report = report};
    int result = check_inodes(&checker);
    if (result == 0)
        result = check_tree(&checker);
    for (size_t i = 0; result == 0 && i < checker.tallies.count; i++)
        check_links(&checker, (struct tally *)checker.tallies.items + i);
    if (census)
        *census = checker.census;
    vec_free(&checker.tallies);
    vec_free(&checker.buffer);
    return result;
}

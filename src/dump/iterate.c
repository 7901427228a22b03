/* Iterators that read one item per transaction, so that their visitors may write output. */
#include <linux/limits.h>
#include <linux/xattr.h>
#include <stdlib.h>

#include "dump_private.h"

/* ---- S-nodes ---- */

uint64_t dump_count_snodes(struct dump *dump)
{
    uint64_t count;
    return DUMP_READ(dump, tx, snode_count(dump->fs->graph, tx, &count)) < 0 ? 0 : count;
}

static int next_snode(struct graph *graph, struct tx *tx, snode_id after, snode_id *last,
                      struct snode *snode)
{
    *last = after;
    TRY(snode_next(graph, tx, after, last));
    return snode_watch(graph, tx, *last, snode);
}

int dump_each_snode(struct dump *dump, snode_visitor *visit, void *context, bool report_damage)
{
    uint64_t done = 0, total = dump_count_snodes(dump);
    for (snode_id after = SNODE(0), last; after.v < SNODE_LIMIT - 1; after = last) {
        struct snode snode;
        int result = DUMP_READ(dump, tx, next_snode(dump->fs->graph, tx, after, &last, &snode));
        if (result == -ENOENT)
            break;
        TRY(dump_progress(dump, done++, total));
        if (result < 0 && report_damage)
            dump_readable(dump, result, "s-nodes after %" PRIu32 " up to %" PRIu32, after.v,
                          last.v);
        if (last.v <= after.v)
            break;
        if (result >= 0 && (result = visit(context, &snode)) != 0)
            return result;
    }
    return 0;
}

/* ---- Edges ---- */

struct edge_copy {
    struct edge edge;
    char key[EDGE_KEY_MAX];
};

static int copy_edge(void *context, const struct edge *edge)
{
    struct edge_copy *copy = context;
    copy->edge = *edge;
    copy->edge.key = copy->key;
    if (edge->key_size > 0)
        memcpy(copy->key, edge->key, edge->key_size);
    return 1;
}

static bool is_trusted_xattr(const struct edge *edge)
{
    return edge->type == EDGE_XATTR && edge->key_size >= XATTR_TRUSTED_PREFIX_LEN &&
           memcmp(edge->key, XATTR_TRUSTED_PREFIX, XATTR_TRUSTED_PREFIX_LEN) == 0;
}

int dump_each_edge(struct dump *dump, node_id source, edge_visitor *visit, void *context)
{
    struct edge_range range = {.source = source};
    struct edge_copy copy;

    for (;;) {
        TRY(dump_step(dump));
        int result = DUMP_READ(dump, tx, edge_list(dump->fs->graph, tx, &range, copy_edge, &copy));
        if (result == 0 || !dump_readable(dump, result, "all edges of %s", ID_TEXT(source)))
            return 0;
        range.after = edge_cursor_at(&copy.edge);
        if (dump->options.viewer && is_trusted_xattr(&copy.edge))
            continue;
        result = visit(context, &copy.edge);
        if (result != 0)
            return result;
    }
}

/* ---- Runs ---- */

struct runs {
    struct dump *dump;
    snode_id file;
    run_visitor *visit;
    void *context;
    uint64_t page; /* all before it has been visited */
    bool damaged;
    int result; /* the visitor's */
};

/* False if damage or the visitor stopped it short of `end`. */
static bool visit_runs_to(struct runs *runs, uint64_t end)
{
    struct dump *dump = runs->dump;
    while (runs->page < end && runs->result == 0) {
        struct data_run run;
        if (DUMP_READ(dump, tx,
                      data_run_at(dump->fs->data, tx, runs->file, runs->page, end, &run)) < 0) {
            runs->damaged = true;
            return false;
        }
        runs->page += run.pages;
        if (run.state != DATA_HOLE)
            runs->result = runs->visit(runs->context, &run);
    }
    return runs->result == 0;
}

/* data_walk steps over damage but includes the dead range, so it only says where to look. */
static int visit_survivor(void *context, const struct data_run *run)
{
    struct runs *runs = context;
    runs->page = MAX(runs->page, run->page);
    visit_runs_to(runs, MIN(run->page + run->pages, DATA_PAGES_MAX));
    return runs->result ? -ECANCELED : 0;
}

int dump_each_run(struct dump *dump, snode_id file, run_visitor *visit, void *context,
                  bool *damaged)
{
    struct runs runs = {.dump = dump, .file = file, .visit = visit, .context = context};
    if (!visit_runs_to(&runs, DATA_PAGES_MAX) && runs.damaged && dump_is_still(dump))
        data_walk(dump->fs->data, file,
                  &(struct data_visitor){.context = &runs, .run = visit_survivor},
                  &(struct report){0});
    *damaged = runs.damaged;
    return runs.result;
}

/* ---- Extended attributes, found by their edges since listxattr has a limit ---- */

struct xattrs {
    struct dump *dump;
    snode_id inode;
    xattr_visitor *visit;
    void *context;
    char *value;
};

static int visit_xattr(void *context, const struct edge *edge)
{
    struct xattrs *xattrs = context;
    if (edge->type != EDGE_XATTR)
        return edge->type > EDGE_XATTR;
    if (!xattrs->value && !(xattrs->value = malloc(FS_XATTR_VALUE_MAX)))
        return -ENOMEM;

    char name[FS_XATTR_NAME_MAX + 1] = "";
    memcpy(name, edge->key, MIN(edge->key_size, FS_XATTR_NAME_MAX));
    int size =
        fs_getxattr(xattrs->dump->fs, xattrs->inode, name, xattrs->value, FS_XATTR_VALUE_MAX);
    if (!dump_readable(xattrs->dump, size == -ENODATA ? -ESTALE : size,
                       "attribute %s of inode %" PRIu32, ESCAPED(name), xattrs->inode.v))
        return 0;
    return xattrs->visit(xattrs->context, name, xattrs->value, (size_t)size);
}

int dump_each_xattr(struct dump *dump, snode_id inode, xattr_visitor *visit, void *context)
{
    struct xattrs xattrs = {.dump = dump, .inode = inode, .visit = visit, .context = context};
    int result = dump_each_edge(dump, snode_node(inode), visit_xattr, &xattrs);
    free(xattrs.value);
    return MIN(result, 0);
}

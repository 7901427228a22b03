/* Drafting the graph and the files' maps with the engine's own calls, and checking the draft. */
#include <stdio.h>

#include "check.h"
#include "data_private.h"
#include "repair_private.h"

int draft_begin(struct repair *repair, bool spare_old)
{
    struct fs *draft = &repair->draft;
    struct store *store = &draft->store;
    TRY(audit_rebuild(repair->claims));
    EACH_HEAP_PAGE (repair, at)
        if (spare_old && old_page(repair, at).kind != SPACE_FREE)
            alloc_withhold(store->alloc, at);
    TRY(pool_write(store->pool, OFF(POOL_ANCHORS_AT), NULL, POOL_PAGE));
    journal_allow_private_commits(store->journal, true);
    TRY(graph_format(store));
    TRY(names_format(store));
    TRY(graph_open(store, NULL, &draft->graph, NULL));
    TRY(names_open(store, draft->graph, &(struct names_options){.sans_off = true}, &draft->names));
    return data_open(store, draft->graph, &(struct data_options){.manual = true}, &draft->data);
}

static int store_snode(struct fs *draft, struct tx *tx, const struct found_snode *found)
{
    struct snode snode = found->inode.snode;
    if (snode.id.v == SNODE_CATALOG.v)
        TRY(snode_locate(draft->graph, tx, snode.id, &snode.at));
    else
        TRY(snode_table_take(draft->graph, tx, &snode.id, &snode.at));
    snode.head = (struct snode_head){
        .kind = snode.head.kind, .generation = snode.head.generation, .nodes = found->nodes};
    TRY(snode_store(tx, &snode));
    TRY(graph_store_zeros(tx, off_add(snode.at, SNODE_FS_AT), SNODE_SIZE - SNODE_FS_AT));
    TRY(snode_update(draft->graph, tx, &found->inode.snode));
    return found->size ? data_extend(draft->data, tx, snode.id, found->size) : 0;
}

int draft_snode(struct repair *repair, const struct found_snode *snode)
{
    return DRAFT(repair, store_snode(&repair->draft, tx, snode));
}

/* Its edges count themselves again as they are made. */
static int store_bare_node(struct tx *tx, struct node node)
{
    node.edges_in = node.edges_out = 0;
    return node_store(tx, &node);
}

static int store_edge(struct graph *graph, struct tx *tx, const struct edge *edge)
{
    if (edge->form == EDGE_LINK)
        return link_create(graph, tx, edge->source, edge->type, edge->target);
    struct edge_name name = {edge->source, edge->type, edge->form,
                             edge->number, edge->key,  edge->key_size};
    return edge_create(graph, tx, &name, edge->target);
}

static int store_run(struct data *data, struct tx *tx, const struct found_run *found)
{
    struct file file;
    struct data_run hole = hole_run(found->run.page, run_end(&found->run));
    TRY(file_load(data, tx, found->file, &file));
    TRY(map_replace(&file, &hole, &found->run));
    return file_save(&file);
}

int draft_graph(struct repair *repair)
{
    EACH (const struct found_snode, snode, &repair->snodes)
        if (snode->kept)
            TRY(draft_snode(repair, snode));
    EACH (const struct node, node, &repair->nodes)
        TRY(DRAFT(repair, store_bare_node(tx, *node)));
    EACH (const struct found_edge, found, &repair->edges) {
        if (!found->kept || found->edge.form == EDGE_BACKLINK)
            continue;
        int result = DRAFT(repair, store_edge(repair->draft.graph, tx, &found->edge));
        /* The rules forbid such a link, and its other end has said so too. */
        TRY(result == -EXDEV || result == -ESTALE ? 0 : result);
    }
    EACH (const struct found_run, found, &repair->runs)
        TRY(DRAFT(repair, store_run(repair->draft.data, tx, found)));
    return 0;
}

static void keep_first(void *context, const char *line)
{
    struct error *why = context;
    if (why->text[0] == '\0')
        (void)snprintf(why->text, sizeof(why->text), "%s", line);
}

/* The next owner of the pool then wipes them as it would after a deletion. */
static void doom_marked_pages(const struct repair *repair, struct audit *audit)
{
    EACH_HEAP_PAGE (repair, at) {
        struct page_info old = old_page(repair, at), claimed;
        const struct found_snode *owner = found_snode(repair, old.owner);
        audit_page_info(audit, at, &claimed);
        if (claimed.kind == SPACE_FREE && (old.kind == SPACE_DATA || old.kind == SPACE_NODE_BODY) &&
            owner && owner->inode.snode.head.flags & SNODE_WIPE)
            audit_extent(audit, (struct extent){at, 1}, SPACE_WIPE, old.owner);
    }
}

int draft_verify(struct repair *repair, struct error *why)
{
    struct report report = {.emit = keep_first, .context = why};
    struct audit *audit;
    TRY(audit_begin(repair->draft.store.alloc, &report, &audit));
    int result = check_claims(&repair->draft, audit, &report);
    doom_marked_pages(repair, audit);
    if (result == 0)
        result = report.problems ? -EUCLEAN : audit_rebuild(audit);
    audit_end(audit);
    return result;
}

/* To-do lists: a doubly linked list of s-nodes for each lane, so that joining one needs no space.
 */
#include "graph_private.h"

static const char list_name[] = "to-do list";

static pool_off links_at(pool_off snode_at)
{
    return off_add(snode_at, SNODE_TODO_AT);
}

/* A member cannot be deleted while its list's key is held. */
static int links_load(struct graph *graph, struct tx *tx, unsigned lane, uint64_t member,
                      pool_off *at, struct todo_links *links)
{
    int result =
        member < SNODE_LIMIT ? snode_place(graph, tx, SNODE((uint32_t)member), at) : -ESTALE;
    if (result == -ESTALE)
        return tx_damage(tx, graph_anchor(lane, GRAPH_ANCHOR_TODO), list_name,
                         "a member does not exist");
    TRY(result);
    *at = links_at(*at);
    return tx_load(tx, *at, links, sizeof(*links), list_name);
}

static int set_previous(struct graph *graph, struct tx *tx, unsigned lane, uint64_t member,
                        uint32_t previous)
{
    if (member == 0)
        return 0;
    pool_off at = {0};
    struct todo_links links;
    TRY(links_load(graph, tx, lane, member, &at, &links));
    links.previous = previous;
    return tx_store(tx, at, &links, sizeof(links));
}

static int set_next(struct graph *graph, struct tx *tx, unsigned lane, uint32_t member,
                    uint32_t next)
{
    if (member == 0)
        return tx_store_word(tx, graph_anchor(lane, GRAPH_ANCHOR_TODO), next);
    pool_off at = {0};
    struct todo_links links;
    TRY(links_load(graph, tx, lane, member, &at, &links));
    links.next = next;
    return tx_store(tx, at, &links, sizeof(links));
}

static int list_join(struct graph *graph, struct tx *tx, struct snode *snode)
{
    unsigned lane = tx_lane(tx);
    uint64_t first;
    TRY(tx_lock(tx, KEY_TODO, lane));
    TRY(tx_load_word(tx, graph_anchor(lane, GRAPH_ANCHOR_TODO), &first, list_name));
    TRY(set_previous(graph, tx, lane, first, snode->id.v));
    struct todo_links links = {.next = (uint32_t)first};
    TRY(tx_store(tx, links_at(snode->at), &links, sizeof(links)));
    snode->head.todo_lane = (uint8_t)lane;
    return set_next(graph, tx, lane, 0, snode->id.v);
}

static int list_leave(struct graph *graph, struct tx *tx, struct snode *snode)
{
    unsigned lane = snode->head.todo_lane;
    struct todo_links links;
    TRY(tx_lock(tx, KEY_TODO, lane));
    TRY(tx_load(tx, links_at(snode->at), &links, sizeof(links), list_name));
    TRY(set_previous(graph, tx, lane, links.next, links.previous));
    snode->head.todo_lane = 0;
    return set_next(graph, tx, lane, links.previous, links.next);
}

static int change_reasons(struct graph *graph, struct tx *tx, snode_id id, unsigned add,
                          unsigned remove)
{
    struct snode snode;
    TRY(snode_load(graph, tx, id, &snode));
    uint8_t reasons = (uint8_t)((snode.head.todo | add) & ~remove);
    if (reasons == snode.head.todo)
        return 0;
    if (snode.head.todo == 0)
        TRY(list_join(graph, tx, &snode));
    else if (reasons == 0)
        TRY(list_leave(graph, tx, &snode));
    snode.head.todo = reasons;
    return snode_store(tx, &snode);
}

int todo_add(struct graph *graph, struct tx *tx, snode_id id, unsigned reasons)
{
    return change_reasons(graph, tx, id, reasons, 0);
}

int todo_remove(struct graph *graph, struct tx *tx, snode_id id, unsigned reasons)
{
    return change_reasons(graph, tx, id, 0, reasons);
}

/* Each member must point back at the one before, which no list with a loop does. */
static int gather_lane(struct graph *graph, struct tx *tx, unsigned lane, struct vec *ids,
                       size_t count_before)
{
    ids->count = count_before;
    uint64_t member;
    TRY(tx_watch(tx, KEY_TODO, lane));
    TRY(tx_load_word(tx, graph_anchor(lane, GRAPH_ANCHOR_TODO), &member, list_name));
    for (uint64_t previous = 0; member;) {
        pool_off at = {0};
        struct todo_links links = {0};
        TRY(links_load(graph, tx, lane, member, &at, &links));
        if (links.previous != previous)
            return tx_damage(tx, at, list_name, "its links disagree");
        TRY(tx_validate(tx));
        snode_id *slot = vec_append(ids, sizeof(*slot), 1);
        if (!slot)
            return -ENOMEM;
        *slot = SNODE((uint32_t)member);
        previous = member;
        member = links.next;
    }
    return 0;
}

int todo_gather(struct graph *graph, unsigned reasons, struct vec *ids)
{
    struct journal *journal = graph->store->journal;
    size_t kept = ids->count;
    for (unsigned lane = 0; lane < POOL_LANES_MAX; lane++) {
        size_t count_before = ids->count;
        TRY(TX_READ(journal, tx, gather_lane(graph, tx, lane, ids, count_before)));
    }
    snode_id *members = ids->items;
    for (size_t i = kept; i < ids->count; i++) {
        struct snode snode;
        int result = TX_READ(journal, tx, snode_watch(graph, tx, members[i], &snode));
        if (result == -ESTALE)
            continue;
        TRY(result);
        if (snode.head.todo & reasons)
            members[kept++] = members[i];
    }
    ids->count = kept;
    return 0;
}

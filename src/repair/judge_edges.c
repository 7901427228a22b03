/* Deciding which edges and nodes stay: those that are sound, and that their s-node reaches. */
#include <inttypes.h>

#include "data_format.h"
#include "fs_acl.h"
#include "repair_private.h"

struct judge {
    struct repair *repair;
    struct found_snode *owner; /* the s-node in hand */
    struct tally reached;
    struct vec value; /* the bytes of the last target or extended attribute */
};

struct edge_span {
    struct found_edge *first, *end;
};

static struct edge_span edges_from(const struct repair *repair, node_id source)
{
    struct found_edge *items = repair->edges.items;
    size_t low = 0;
    if (!items)
        return (struct edge_span){0};
    for (size_t high = repair->edges.count; low < high;) {
        size_t middle = low + (high - low) / 2;
        if (items[middle].edge.source.v < source.v)
            low = middle + 1;
        else
            high = middle;
    }
    size_t end = low;
    while (end < repair->edges.count && items[end].edge.source.v == source.v)
        end++;
    return (struct edge_span){items + low, items + end};
}

static bool read_node(const struct judge *judge, node_id id, struct node *node)
{
    return node_owner(id).v == found_id(judge->owner).v && !node_is_snode(id) &&
           !idle_node(&judge->repair->reader, node_offset(id), node) && node->id.v == id.v;
}

static int claim_extent(struct tx *tx, void *context, struct extent extent, bool is_list)
{
    (void)tx;
    (void)is_list;
    const struct judge *judge = context;
    return audit_extent(judge->repair->claims, extent, SPACE_NODE_BODY, found_id(judge->owner))
               ? 0
               : -EIO;
}

/* The home comes last, since a claim on it says that the node exists. */
static bool claim_node(struct judge *judge, const struct node *node)
{
    struct repair *repair = judge->repair;
    snode_id owner = node_owner(node->id);
    bool has_bytes = true;
    if (node->flags & NODE_SCATTERED)
        has_bytes =
            TX_READ(repair->old->journal, tx, body_extents(tx, node, claim_extent, judge)) == 0;
    else if (node_has_body(node))
        has_bytes = audit_object(repair->claims, node->bytes_at, body_capacity(node),
                                 SPACE_NODE_BODY, owner);
    return has_bytes &&
           audit_object(repair->claims, node_offset(node->id), node->home_size, SPACE_NODE, owner);
}

/* 1 if the node stays. */
static int reach_node(struct judge *judge, const struct node *node)
{
    if (tally_find(&judge->reached, node->id.v))
        return 1;
    if (!claim_node(judge, node))
        return 0;
    if (!tally_add(&judge->reached, node->id.v))
        return -ENOMEM;
    judge->owner->nodes++;
    TRY(append(&judge->repair->nodes, node, sizeof(*node)));
    return 1;
}

/* ---- What the file system hangs from an inode. Each gives 1 if the edge stays. ---- */

static int read_value(struct judge *judge, const struct edge *edge, size_t limit, struct node *node)
{
    if (!read_node(judge, edge->target, node) || node->size > limit ||
        tally_find(&judge->reached, node->id.v))
        return 0;
    TRY(vec_reserve(&judge->value, 1, node->size + 1));
    return TX_READ(judge->repair->old->journal, tx,
                   value_read(tx, node, judge->value.items, "value")) == 0;
}

static int judge_target(struct judge *judge, const struct edge *edge)
{
    struct node node;
    int sound = edge->form == EDGE_PLAIN ? read_value(judge, edge, FS_SYMLINK_MAX, &node) : 0;
    if (sound <= 0)
        return sound;
    if (node.size == 0 || memchr(judge->value.items, '\0', node.size))
        return 0;
    judge->owner->inode.record.target_size = (uint16_t)node.size;
    return reach_node(judge, &node);
}

static int judge_xattr(struct judge *judge, const struct edge *edge)
{
    struct inode *inode = &judge->owner->inode;
    struct name name = {edge->key, edge->key_size};
    struct node node;
    if (edge->form != EDGE_KEYED || xattr_verify_name(name) < 0)
        return 0;
    int sound = read_value(judge, edge, FS_XATTR_VALUE_MAX, &node);
    if (sound <= 0)
        return sound;
    unsigned trait = xattr_trait(name);
    if (trait & (TRAIT_ACCESS_ACL | TRAIT_DEFAULT_ACL) &&
        (!acl_is_valid(judge->value.items, node.size) ||
         (trait == TRAIT_DEFAULT_ACL && !inode_is_directory(inode))))
        return 0;
    int class = class_is_named(name) ? fs_class_parse(judge->value.items, node.size) : 0;
    sound = class < 0 ? 0 : reach_node(judge, &node);
    if (sound <= 0)
        return sound;
    inode->snode.head.flags |= (uint8_t)(class << SNODE_CLASS_SHIFT);
    if (trait == TRAIT_ACCESS_ACL)
        inode->snode.head.mode = (inode->snode.head.mode & ~(uint32_t)ACCESSPERMS) |
                                 acl_mode(judge->value.items, node.size);
    inode->record.xattrs++;
    inode->record.traits |= (uint16_t)trait;
    return 1;
}

/* ---- Any edge ---- */

static int judge_edge(struct judge *judge, const struct edge *edge)
{
    bool from_inode =
        node_is_snode(edge->source) && judge->owner->inode.snode.head.kind == SNODE_INODE;
    bool from_catalog = edge->source.v == snode_node(SNODE_CATALOG).v;
    if (from_inode && edge->type == EDGE_XATTR)
        return judge_xattr(judge, edge);
    if (edge->type < EDGE_FIRST_NAMED &&
        !(from_catalog && (edge->type == EDGE_ROOT || edge->type == EDGE_TYPE)))
        return 0;
    if (edge->form >= EDGE_LINK && node_owner(edge->target).v != node_owner(edge->source).v &&
        !node_is_snode(edge->source))
        return 0;
    if (node_is_snode(edge->target)) {
        const struct found_snode *target = found_snode(judge->repair, node_owner(edge->target));
        return target && target->kept;
    }
    struct node node;
    return read_node(judge, edge->target, &node) ? reach_node(judge, &node) : 0;
}

/* An edge that is left out by design, or because its target was being deleted, is no loss. */
static bool is_spent(const struct judge *judge, const struct edge *edge)
{
    const struct found_snode *target = found_snode(judge->repair, node_owner(edge->target));
    return edge->type == EDGE_GARBAGE || (target && target->doomed);
}

/* `counted` is how many edges the source says that it has, or UINT64_MAX if it cannot. */
static int judge_source(struct judge *judge, node_id source, uint64_t counted)
{
    struct edge_span span = edges_from(judge->repair, source);
    uint64_t accounted = 0;
    for (int doubtful = 0; doubtful < 2; doubtful++) {
        for (struct found_edge *found = span.first; found != span.end; found++) {
            if (found->doubtful != doubtful || (doubtful && accounted >= counted))
                continue;
            int stays = found->kept ? 1 : judge_edge(judge, &found->edge);
            TRY(stays);
            found->kept = stays;
            accounted += stays || is_spent(judge, &found->edge);
        }
    }
    if (accounted < counted && counted != UINT64_MAX)
        judge->owner->losses |= LOST_EDGES;
    return 0;
}

static int judge_symlink(struct judge *judge)
{
    struct found_snode *link = judge->owner;
    struct edge_span span = edges_from(judge->repair, snode_node(found_id(link)));
    link->kept = false;
    for (struct found_edge *found = span.first; found != span.end && !link->kept; found++) {
        int stays = found->edge.type == EDGE_SYMLINK ? judge_target(judge, &found->edge) : 0;
        TRY(stays);
        link->kept = found->kept = stays;
    }
    if (!link->kept && link->names == 0)
        note_loss(judge->repair, "symbolic link %u is lost, and so is its name", found_id(link).v);
    return 0;
}

static int judge_owner(struct judge *judge)
{
    struct repair *repair = judge->repair;
    struct found_snode *owner = judge->owner;
    struct inode *inode = &owner->inode;
    bool had_acl = inode->record.traits & TRAIT_ACCESS_ACL;
    inode->record.xattrs = inode->record.traits = 0;
    inode->snode.head.flags &= (uint8_t)~SNODE_CLASS_MASK;
    uint64_t counted = inode->snode.head.edges_out;
    counted -= MIN(counted, owner->has_table);

    size_t next = repair->nodes.count;
    TRY(judge_source(judge, snode_node(found_id(owner)), owner->has_head ? counted : UINT64_MAX));
    for (; next < repair->nodes.count; next++) {
        const struct node *node = (const struct node *)repair->nodes.items + next;
        TRY(judge_source(judge, node->id, node->edges_out));
    }
    /* With an ACL these bits are its mask, which may allow more than the owning group had. */
    if (had_acl && !(inode->record.traits & TRAIT_ACCESS_ACL)) {
        inode->snode.head.mode &= ~(uint32_t)S_IRWXG;
        owner->losses |= LOST_ACL;
    }
    return 0;
}

static int judge_all(struct judge *judge)
{
    struct repair *repair = judge->repair;
    /* First, since other edges may lead to a symbolic link that turns out to be lost. */
    EACH (struct found_snode, snode, &repair->snodes) {
        judge->owner = snode;
        if (snode->kept && found_is(snode, S_IFLNK))
            TRY(judge_symlink(judge));
    }
    uint64_t collected = 0;
    EACH (struct found_snode, snode, &repair->snodes) {
        judge->owner = snode;
        if (!snode->kept)
            continue;
        TRY(judge_owner(judge));
        uint64_t left = (uint64_t)snode->nodes + snode->has_table;
        collected += snode->inode.snode.head.nodes - MIN(snode->inode.snode.head.nodes, left);
    }
    if (collected)
        note_change(repair, "damaged or unattached nodes collected: %" PRIu64, collected);
    return 0;
}

int judge_edges(struct repair *repair)
{
    struct judge judge = {.repair = repair};
    int result = judge_all(&judge);
    tally_free(&judge.reached);
    vec_free(&judge.value);
    return result;
}

/* What the files of repair share: the findings in the old pool, and the draft of the new. */
#ifndef ADAPT_REPAIR_PRIVATE_H
#define ADAPT_REPAIR_PRIVATE_H

#include "fs_inode.h"
#include "graph_private.h"
#include "repair.h"
#include "tally.h"

enum loss {
    LOST_RIGHTS = 1 << 0,
    LOST_TIMES = 1 << 1,
    LOST_PAGES = 1 << 2,
    LOST_ACL = 1 << 3,
    LOST_EDGES = 1 << 4,
    LOST_NAME = 1 << 5,
    LOST_CERTAINTY = 1 << 6, /* a name comes from a slot that may have been free */
    LOST_MAP = 1 << 7,       /* a new file, of the pages of one whose map is damaged */
};

/* An s-node of the old pool, or one that repair makes up. `inode` is what the draft gets. */
struct found_snode {
    struct inode inode; /* its place is the old one, or 0 */
    bool has_head;
    bool has_record;
    bool has_map;
    bool has_table;  /* so it had an edge to a page table */
    bool map_is_bad; /* the allocator's map may know pages of it that its own does not */
    bool doomed;     /* it was being deleted */
    bool kept;
    unsigned losses;
    uint64_t size;
    snode_id pages_of; /* with LOST_MAP */
    uint32_t nodes;
    uint32_t names;       /* found for certain; later, placed in the draft */
    uint32_t guesses;     /* doubtful entries that name it */
    uint32_t subfolders;  /* placed in the draft */
    uint32_t entry;       /* one that names it, counted from 1 */
    uint32_t first_child; /* the first of its own entries, likewise */
    uint32_t climb;       /* the last search for a detached tree's top that passed it */
};

struct found_entry {
    snode_id directory; /* 0 until it is known */
    snode_id inode;
    uint64_t key;
    uint64_t cookie;
    const char *name; /* once all are gathered */
    size_t text_at;
    uint8_t length;
    uint8_t type;
    bool doubtful; /* its slot may have been free */
};

struct found_edge {
    struct edge edge;
    size_t text_at;
    bool doubtful; /* its entry may have been free */
    bool kept;
};

struct found_run {
    snode_id file;
    struct data_run run;
};

struct repair {
    struct store *old;
    struct graph reader;      /* lets the idle_ calls read the old pool, whatever its anchors say */
    struct audit *old_claims; /* what the checker could reach in it */

    struct vec snodes; /* struct found_snode; adding one moves the others */
    struct tally snode_index;
    struct vec entries;
    struct vec entry_text;
    struct vec area_heads;       /* pool_off: the first pages of the old areas */
    struct vec made_up_names;    /* char *, from malloc */
    struct tally directory_keys; /* of slots that entries hang from: `in` is the inode */
    struct vec edges;
    struct vec edge_text;
    struct vec nodes; /* struct node: those that are kept */
    struct vec runs;
    uint32_t last_new_snode;

    struct fs draft;
    struct audit *claims; /* in the draft, for what stays in place */
    struct report quiet;

    struct vec notes; /* lines for the user, each with its NUL */
    uint64_t losses;
    bool short_of_memory;
};

/* NOLINTBEGIN(bugprone-macro-parentheses): the arguments are declared here. */
#define EACH(type, item, vec)                                                                      \
    for (__typeof__(type) *item = (vec)->items;                                                    \
         item && item < (type *)(vec)->items + (vec)->count; item++)

#define EACH_HEAP_PAGE(repair, at)                                                                 \
    for (pool_off at = OFF(pool_lanes_end(&(repair)->old->pool->super));                           \
         (at).v < pool_size((repair)->old->pool); (at).v += POOL_PAGE)
/* NOLINTEND(bugprone-macro-parentheses) */

/* A transaction on the draft. The reserve is there for a full pool. */
#define DRAFT(repair, body)                                                                        \
    TX_WRITE((repair)->draft.store.journal, tx, (tx_use_reserve(tx), (body)))

#define COMPARE(a, b) (((a) > (b)) - ((a) < (b)))

static inline snode_id found_id(const struct found_snode *snode)
{
    return snode->inode.snode.id;
}

static inline bool found_is(const struct found_snode *snode, uint32_t type)
{
    return snode->inode.snode.head.kind == SNODE_INODE && inode_type(&snode->inode) == type;
}

static inline struct name entry_name(const struct found_entry *entry)
{
    return (struct name){entry->name, entry->length};
}

/* ---- findings.c ---- */

int append(struct vec *vec, const void *item, size_t size) MUST_CHECK;
int append_text(struct vec *vec, const void *text, size_t size, size_t *at) MUST_CHECK;
void sort(struct vec *vec, size_t size, int (*compare)(const void *, const void *));

struct found_snode *found_snode(const struct repair *repair, snode_id id);
/* Adds it, blank, if it is not there. NULL when memory is short. */
struct found_snode *found_snode_add(struct repair *repair, snode_id id);
/* Adds an inode of this mode under an unused number. */
int found_snode_invent(struct repair *repair, uint32_t mode, struct found_snode **out) MUST_CHECK;
/* Gives an s-node whose head is lost one that lets in only the user who repairs. */
void found_snode_make_up(struct found_snode *snode, enum snode_kind kind, uint32_t type);

/* What the checker or else the map takes an old page for; SPACE_KINDS if neither can tell. */
struct page_info old_page(const struct repair *repair, pool_off at);

void note_change(struct repair *repair, const char *format, ...) PRINTF_LIKE(2, 3);
void note_loss(struct repair *repair, const char *format, ...) PRINTF_LIKE(2, 3);
/* Turns each s-node's `losses` into notes, once it has its path. */
void note_snode_losses(struct repair *repair);
void findings_free(struct repair *repair);

/* ---- The steps, in their order ---- */

int gather_entries(struct repair *repair) MUST_CHECK;
int gather_snodes(struct repair *repair) MUST_CHECK;
int find_parents(struct repair *repair) MUST_CHECK;
int judge_snodes(struct repair *repair) MUST_CHECK;
int gather_edges(struct repair *repair) MUST_CHECK;
int judge_edges(struct repair *repair) MUST_CHECK;
int gather_contents(struct repair *repair) MUST_CHECK;

/* With `spare_old`, uses no space that the old structures take. */
int draft_begin(struct repair *repair, bool spare_old) MUST_CHECK;
int draft_graph(struct repair *repair) MUST_CHECK;
int draft_snode(struct repair *repair, const struct found_snode *snode) MUST_CHECK;
int draft_tree(struct repair *repair) MUST_CHECK;
/* Runs the checker on the draft, and gives it its final map. -EUCLEAN and `why` if it fails. */
int draft_verify(struct repair *repair, struct error *why) MUST_CHECK;

/* `store` is the pool itself, open for writing. */
int draft_publish(struct repair *repair, struct store *store) MUST_CHECK;

#endif

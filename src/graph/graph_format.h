/* The graph store's structures in the pool. docs/format/graph.md describes them. */
#ifndef ADAPT_GRAPH_FORMAT_H
#define ADAPT_GRAPH_FORMAT_H

#include "alloc.h"

/* ---- Anchors: a line for each lane, so that lanes share none ---- */

enum graph_anchor {
    GRAPH_ANCHOR_COUNT = 0,   /* s-nodes made less s-nodes deleted on the lane, modulo 2^48 */
    GRAPH_ANCHOR_TODO = 1,    /* the first s-node on the lane's to-do list */
    GRAPH_ANCHOR_SECRETS = 6, /* lane 0 only: 1 once any s-node has had SNODE_WIPE */
    GRAPH_ANCHOR_ROOTS = 7,   /* lane 0 only: the offset of the roots */
};

static inline pool_off graph_anchor(unsigned lane, enum graph_anchor which)
{
    return pool_anchor(ANCHOR_GRAPH, lane * 8 + which);
}

/* The roots: the top of the s-node table, then a page that starts with a word per edge shard. */
#define SNODE_TOP_WORDS 8192U
#define EDGE_SHARDS 128U
#define GRAPH_ROOTS_SIZE (SNODE_TOP_WORDS * sizeof(uint64_t) + POOL_PAGE)

/* ---- S-nodes ---- */

#define SNODE_ROOT SNODE(1)    /* the file system's root directory */
#define SNODE_CATALOG SNODE(2) /* holds named roots and edge types */
#define SNODE_FIRST_ORDINARY 8U
#define SNODE_LIMIT (1U << SNODE_BITS)

/*
 * A top word holds the page number of a table of 512 group words, above a count of those in use. A
 * group word holds the page number of 16 s-nodes, above a bit for each that exists.
 */
#define SNODE_TABLE_WORDS 512U
#define SNODE_GROUP_SIZE 16U
#define SNODE_WORD_PAGE_SHIFT 16

/* Each part of an s-node is its layer's own, and is stored apart from the others. */
#define SNODE_SIZE ((uint64_t)256)
#define SNODE_FS_AT ((uint64_t)48)
#define SNODE_FS_SIZE ((uint64_t)80)
#define SNODE_DATA_AT ((uint64_t)128)
#define SNODE_DATA_SIZE ((uint64_t)64)
#define SNODE_NAMES_AT ((uint64_t)192)
#define SNODE_NAMES_SIZE ((uint64_t)48)
#define SNODE_TODO_AT ((uint64_t)240)

enum snode_kind {
    SNODE_INODE = 1,
    SNODE_APPLICATION = 2,
    SNODE_SYSTEM = 3,
};

enum snode_flag {
    SNODE_WIPE = 1,       /* space that it gives up is overwritten */
    SNODE_CLASS_MASK = 6, /* two bits that the graph keeps for the layers above */
};
#define SNODE_CLASS_SHIFT 1

enum todo_reason {
    TODO_ORPHAN = 1,   /* an inode with no name, which may still be open */
    TODO_DELETE = 2,   /* being deleted in steps */
    TODO_TRUNCATE = 4, /* has extents to give up */
    TODO_LEASE = 16,   /* a direct client has a log for it */
    TODO_COLLECT = 32, /* has unattached nodes, on EDGE_GARBAGE edges */
    TODO_DISCARD = 64, /* an application's s-node that goes with all that it holds */
    TODO_ANY = 255,
};

struct snode_head {
    uint32_t seal;
    uint8_t kind;
    uint8_t flags;
    uint8_t todo;        /* enum todo_reason */
    uint8_t todo_lane;   /* whose list it is on, if `todo` is not 0 */
    uint32_t generation; /* random and never 0: tells it from earlier s-nodes with its index */
    uint32_t uid;
    uint32_t gid;
    uint32_t mode; /* all of st_mode, for an inode */
    uint64_t nodes;
    uint64_t edges_out;
    uint32_t edges_in;
    uint32_t index; /* its own, so that repair can place it without the table */
};
static_assert(sizeof(struct snode_head) == SNODE_FS_AT, "the head ends where the next part starts");

/* Valid while the s-node is on a list. */
struct todo_links {
    uint32_t seal;
    uint32_t previous;
    uint32_t next;
    uint32_t reserved;
};
static_assert(SNODE_TODO_AT + sizeof(struct todo_links) == SNODE_SIZE, "the links end an s-node");

/* ---- Nodes ---- */

enum node_flag {
    NODE_APPLICATION = 1,
    NODE_SCATTERED = 2, /* the body is a chain of extent lists */
    NODE_ROOMY = 4,     /* the body has room to grow */
    NODE_IN_FILE = 8,   /* an application's node that an inode owns; only a link leaves it */
};

struct node_header {
    uint32_t seal;
    uint32_t owner; /* the flags above the s-node's index */
    uint32_t tag;
    uint32_t size;
    uint32_t edges_in;
    uint32_t edges_out;
    /* From the top: 16 bits of generation, 3 reserved, 7 of the home's size in lines, and 38 of the
     * body's offset in lines, which is 0 while the bytes follow the header. */
    uint64_t place;
};
static_assert(sizeof(struct node_header) == 32, "a node's header is half a line");

#define NODE_INLINE_MAX (POOL_PAGE - sizeof(struct node_header))
#define NODE_PLACE_HOME_SHIFT 38
#define NODE_PLACE_GENERATION_SHIFT 48

/* An extent list is a page of words: a page number above a count of pages. The last word chains. */
#define NODE_LIST_EXTENTS 511U
#define NODE_LIST_PAGE_SHIFT 16
#define NODE_LIST_PAGES_MAX 0xffffU

/* ---- Edges ---- */

enum edge_type {
    EDGE_PAGE_TABLE = 1, /* plain: from an inode to its file page table */
    EDGE_SYMLINK = 2,    /* plain: from an inode to its target */
    EDGE_XATTR = 3,      /* keyed by name: from an inode to a value */
    EDGE_LEASE = 4,      /* from an inode to the state of its direct clients */
    EDGE_ROOT = 16,      /* keyed by name: from the catalog to an application's s-node */
    EDGE_TYPE = 17,      /* keyed by name, and enumerated: from the catalog to a type's name */
    EDGE_GARBAGE = 18,   /* enumerated by ID: from an s-node to a node that awaits collection */
    EDGE_FIRST_NAMED = 256,
};

enum edge_form {
    EDGE_PLAIN = 0,
    EDGE_ENUMERATED = 1,
    EDGE_KEYED = 2,
    EDGE_LINK = 3,     /* the number is the target's ID */
    EDGE_BACKLINK = 4, /* its twin, from the link's target to its source */
    EDGE_FORMS
};

#define EDGE_INLINE_KEY_MAX 24U
/* The low bits of a keyed edge's number tell apart keys whose hashes agree in all the others. */
#define EDGE_TIE_MASK ((uint64_t)0xff)

struct edge_entry {
    uint32_t seal;
    uint32_t type;
    uint64_t source;
    uint64_t target;
    uint64_t number;
    uint16_t key_size;
    uint8_t form;
    uint8_t reserved[5];
    union {
        uint8_t bytes[EDGE_INLINE_KEY_MAX];
        struct {
            uint64_t at; /* an object that holds just the key */
            uint64_t checksum;
        } apart;
    } key;
};
static_assert(sizeof(struct edge_entry) == POOL_LINE, "an edge is one line");

/* A bucket is a page: this line, then the entries, then three reserved lines. */
#define BUCKET_ENTRIES 60U

struct bucket_head {
    uint32_t seal;
    uint8_t prints[BUCKET_ENTRIES]; /* a fingerprint of each entry, or 0 where there is none */
};
static_assert(sizeof(struct bucket_head) == POOL_LINE, "a bucket's head is one line");

/* An edge's position: a hash of its source, its type and form, and its number. */
#define POSITION_WORDS 3U
#define POSITION_BYTES 24U

/* A directory is this line, then 2^depth slots chosen by the top bits of one byte of a position. */
#define DIRECTORY_DEPTH_MIN 3U
#define DIRECTORY_DEPTH_MAX 8U

struct directory_head {
    uint32_t seal;
    uint8_t byte;
    uint8_t depth;
    uint8_t reserved[34];
    uint64_t prefix[POSITION_WORDS]; /* the bytes before `byte`, common to all that is below */
};
static_assert(sizeof(struct directory_head) == POOL_LINE, "a directory's head is one line");

/* A slot is a word: 0, or an offset in lines above 5 bits of byte and 4 of depth (0: a bucket). */
#define SLOT_BYTE_SHIFT 4
#define SLOT_OFFSET_SHIFT 9

#endif

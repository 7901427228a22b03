/* The bytes of AFND areas, of the area table, and of a directory's part of its s-node. */
#ifndef ADAPT_NAMES_FORMAT_H
#define ADAPT_NAMES_FORMAT_H

#include "names.h"

/* ---- Slots ---- */

typedef uint16_t slot_no;

#define SLOT_SIZE ((uint64_t)128)
#define SLOT_BITS 12
#define SLOT_NONE ((slot_no)0x1fff)
#define SLOTS_PER_PAGE 32U

enum slot_kind {
    SLOT_LEAF = 1,      /* an entry that is no directory */
    SLOT_INNER = 2,     /* a directory whose entries are in this area */
    SLOT_BORDER = 3,    /* a directory whose entries hang from a head of their own */
    SLOT_HEAD = 4,      /* the nameless top of a subtree, or of one shard of a flat directory */
    SLOT_EXTENSION = 5, /* more of another slot's text */
};

#define SLOT_TEXT 80U
#define EXTENSION_TEXT 112U
#define RELATIVE_PATH_MAX 1024U

/* The text is the entry's name. In an inner directory, its parent's relative path follows. */
struct slot {
    uint32_t seal;
    uint8_t kind;
    uint8_t type; /* as d_type */
    slot_no next; /* the first extension slot */
    uint32_t inode;
    slot_no parent;
    uint16_t text_length;
    uint8_t name_length;
    uint8_t shard_bits; /* of a head: it holds the cookies that share this many bits with its own */
    uint8_t reserved[2];
    uint32_t gate; /* of an inner directory: the gates from below the head down to it, combined */
    uint64_t key;  /* the hash of the relative path */
    uint64_t cookie;
    char text[SLOT_TEXT];
};
static_assert(sizeof(struct slot) == 120, "a slot's last word is its brood word");

struct extension_slot {
    uint32_t seal;
    uint8_t kind;
    uint8_t reserved;
    slot_no next;
    char text[EXTENSION_TEXT];
};
static_assert(sizeof(struct extension_slot) == sizeof(struct slot), "both have one seal");

/* The brood word of a head or an inner directory: the top of its treap, under its entry count. */
#define SLOT_BROOD_AT ((uint64_t)120)
/* A link word: the left child, the right child, then the cookie's first bits. */
#define LINK_SLOT_BITS 13
#define LINK_COOKIE_BITS 22
#define LINKS_PER_PAGE 512U

#define COOKIE_BITS 48
#define COOKIE_FIRST ((uint64_t)3)
#define COOKIE_END ((uint64_t)1 << COOKIE_BITS)
#define SHARD_BITS_MAX 36

/* ---- An area's first page ---- */

struct area_header {
    uint32_t seal;
    uint32_t root; /* the directory that owns the area's pages */
    slot_no head;  /* its slot */
    uint8_t reserved[54];
};
static_assert(sizeof(struct area_header) == 64, "the header is one line");

#define AREA_USAGE_AT ((uint64_t)64)    /* slots in use, under the first state word with room */
#define AREA_INDEX_AT ((uint64_t)72)    /* its place in the area table */
#define AREA_PAGES_AT ((uint64_t)128)   /* a page number, or 0, for each of AREA_PAGES */
#define AREA_STATES_AT ((uint64_t)2048) /* the state map */
#define USAGE_COUNT_BITS 13

enum area_page {
    PAGE_SLOTS = 0,
    PAGE_LINKS = NAMES_AREA_SLOTS / SLOTS_PER_PAGE,
    PAGE_HASH = PAGE_LINKS + NAMES_AREA_SLOTS / LINKS_PER_PAGE,
    AREA_PAGES = PAGE_HASH + 7,
};

/* Two bits for each slot: STATE_FREE or an enum names_heat. */
#define STATE_FREE 0U
#define STATES_PER_WORD 16U
#define STATE_WORDS (NAMES_AREA_SLOTS / STATES_PER_WORD)
static_assert(AREA_PAGES_AT + 8 * AREA_PAGES <= AREA_STATES_AT, "the page words fit");
static_assert(AREA_STATES_AT + 8 * STATE_WORDS == POOL_PAGE, "the state map ends the page");

/* A bucket is one line of words, each with two cells: a tag from the key, over a slot number. */
#define HASH_LEVELS 5U
#define BUCKET_WORDS 8U
#define BUCKETS_PER_PAGE 64U
#define CELL_BITS 24

/* ---- A directory's words in its s-node. All are zero in other inodes. ---- */

enum directory_word {
    WORD_PLACE = 0,  /* where its entries hang */
    WORD_PARENT = 1, /* the directory that has its entry */
    WORD_COOKIE = 2, /* of that entry; 0 for the top directory */
    WORD_GATE = 3,
};

/* A place is an area above a slot, or else PLACE_MAP with the line number of a shard map. */
#define PLACE_MAP ((uint64_t)1 << 47)
/* A shard map is a place for each value of the cookie's next bits. */
#define MAP_BITS 6U
#define MAP_WORDS (1U << MAP_BITS)
#define MAP_SIZE ((uint64_t)8 * MAP_WORDS)

/* ---- Anchors ---- */

enum names_anchor {
    ANCHOR_AREA_COUNT = 0,
    ANCHOR_HISTORY = 1,    /* the offset of NAMES_HISTORY move records */
    ANCHOR_MOVE_COUNT = 2, /* of all time; the next record goes at this index, wrapped */
    ANCHOR_TABLE = 8,      /* TABLE_ANCHORS page numbers, two levels above the areas */
};

#define TABLE_ANCHORS 48U
#define TABLE_FANOUT 512U
#define AREAS_MAX (TABLE_ANCHORS * TABLE_FANOUT * TABLE_FANOUT)

struct move_record {
    uint32_t seal;
    uint8_t move;
    uint8_t reserved[3];
    int64_t time;
    uint32_t directory;
    uint32_t from;
    uint32_t to;
    uint32_t entries;
};
static_assert(sizeof(struct move_record) == 32, "move records are part of the format");
#define HISTORY_SIZE (NAMES_HISTORY * sizeof(struct move_record))

/* ---- Hashes. `name_hash` is hash_bytes of the name with the pool's seed. ---- */

static inline uint64_t head_key(uint64_t seed, snode_id directory)
{
    return hash_mix(seed ^ directory.v);
}

static inline uint64_t child_key(uint64_t parent_key, uint64_t name_hash)
{
    return hash_mix(parent_key + name_hash);
}

/* An entry's cookie, unless another entry has it: then the bits below SHARD_BITS_MAX count up. */
static inline uint64_t natural_cookie(snode_id directory, uint64_t name_hash)
{
    uint64_t cookie = hash_mix(name_hash ^ directory.v) >> (64 - COOKIE_BITS);
    return MAX(cookie, COOKIE_FIRST);
}

/* How many cookies a shard has. */
static inline uint64_t shard_span(unsigned bits)
{
    return COOKIE_END >> bits;
}

#endif

/* The SANS policy: a pure function from one area's statistics to a move. */
#ifndef ADAPT_SANS_POLICY_H
#define ADAPT_SANS_POLICY_H

#include "names.h"

#define SANS_WRITE_WEIGHT 4U
/* Far apart, so that heat which wavers does not move a border back and forth. */
#define SANS_HOT 2048U
#define SANS_WARM 128U

struct sans_directory {
    unsigned parent; /* an earlier directory; ignored for the root */
    unsigned slots;  /* that its descendants take in this area */
    uint32_t reads;  /* of its own entries, decayed */
    uint32_t writes;
    uint32_t rewrites; /* the part of `writes` that renames of it caused */
};

struct sans_area {
    const struct sans_directory *directories; /* the root, and at most an area's worth more */
    unsigned count;
    unsigned capacity;
    unsigned slots;      /* in use, with its twin's if it is a shard */
    unsigned peak_slots; /* the most that it has had */
    unsigned merges;     /* how often its root has been merged away before */
    uint64_t idle_ms;    /* since any of its directories was used */
    unsigned half_life_ms;
    bool is_shard;
    bool can_return; /* it has a parent area, or a twin shard */
    bool requested;  /* somebody asked for this pass */
};

struct sans_choice {
    enum names_move move; /* 0 for none */
    unsigned directory;
};

uint64_t sans_heat(uint64_t reads, uint64_t writes, unsigned slots);
enum names_heat sans_grade(uint64_t heat);
struct sans_choice sans_choose(const struct sans_area *area);

/* An area under this many slots may merge. */
static inline unsigned sans_small(unsigned capacity)
{
    return (unsigned)divide_up(capacity, 5);
}

/* A move fills no area past this, or the next creates would split it again. */
static inline unsigned sans_ceiling(unsigned capacity)
{
    return capacity / 4 * 3;
}

#endif

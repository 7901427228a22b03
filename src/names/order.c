/*
 * The order of a directory's entries: a treap by cookie. Its links lie apart from the slots, one
 * word each with the cookie's first bits, so a descent seldom reads a slot and a change logs a few
 * words. A node's priority is a hash of its slot number, and so is stored nowhere.
 */
#include "names_area.h"

#define LINK_SLOT_MASK ((1U << LINK_SLOT_BITS) - 1)

enum side {
    LEFT,
    RIGHT,
    TOP
};

struct node_link {
    pool_off at;
    slot_no slot;
    slot_no child[2];
    uint64_t prefix;
};

struct treap {
    const struct area *area;
    pool_off brood_at;
    slot_no top;
    unsigned count;
    unsigned steps;
};

/* Where a subtree hangs. */
struct hook {
    struct node_link link;
    enum side side;
};

static uint64_t priority(slot_no slot)
{
    return hash_mix(slot + (uint64_t)1);
}

static uint64_t cookie_prefix(uint64_t cookie)
{
    return cookie >> (COOKIE_BITS - LINK_COOKIE_BITS);
}

static int link_offset(const struct area *area, slot_no slot, pool_off *at)
{
    pool_off page = OFF(0);
    if (slot < NAMES_AREA_SLOTS)
        TRY(area_page(area, PAGE_LINKS + slot / LINKS_PER_PAGE, &page));
    if (page.v == 0)
        return area_damage(area, "a listing leads to a slot that is not there");
    *at = off_add(page, 8 * (slot % LINKS_PER_PAGE));
    return 0;
}

static int link_load(const struct area *area, slot_no slot, struct node_link *out)
{
    uint64_t value;
    TRY(link_offset(area, slot, &out->at));
    TRY(tx_load_word(area->tx, out->at, &value, "listing link"));
    out->slot = slot;
    out->child[LEFT] = (slot_no)(value & LINK_SLOT_MASK);
    out->child[RIGHT] = (slot_no)(value >> LINK_SLOT_BITS & LINK_SLOT_MASK);
    out->prefix = value >> 2 * LINK_SLOT_BITS;
    return 0;
}

static int link_store(const struct area *area, const struct node_link *link)
{
    return tx_store_word(area->tx, link->at,
                         link->child[LEFT] | (uint64_t)link->child[RIGHT] << LINK_SLOT_BITS |
                             link->prefix << 2 * LINK_SLOT_BITS);
}

/* The side of the node on which the cookie belongs, or TOP if it is the node's own. */
static int side_for(const struct area *area, const struct node_link *link, uint64_t cookie)
{
    if (cookie_prefix(cookie) != link->prefix)
        return cookie_prefix(cookie) < link->prefix ? LEFT : RIGHT;
    struct slot record;
    TRY(slot_load(area, link->slot, &record));
    if (cookie == record.cookie)
        return TOP;
    return cookie < record.cookie ? LEFT : RIGHT;
}

static int brood_offset(const struct area *area, slot_no owner, pool_off *at)
{
    TRY(slot_offset(area, owner, at));
    *at = off_add(*at, SLOT_BROOD_AT);
    return 0;
}

static int treap_load(const struct area *area, slot_no owner, struct treap *out)
{
    uint64_t value;
    *out = (struct treap){.area = area};
    TRY(brood_offset(area, owner, &out->brood_at));
    TRY(tx_load_word(area->tx, out->brood_at, &value, "directory's brood word"));
    out->top = (slot_no)(value & LINK_SLOT_MASK);
    out->count = (unsigned)(value >> LINK_SLOT_BITS);
    if (value >> LINK_SLOT_BITS >= NAMES_AREA_SLOTS || (out->count == 0) != (out->top == SLOT_NONE))
        return area_damage(area, "a directory's entry count is wrong");
    return 0;
}

static int treap_store(const struct treap *treap)
{
    return tx_store_word(treap->area->tx, treap->brood_at,
                         (uint64_t)treap->count << LINK_SLOT_BITS | treap->top);
}

static int treap_visit(struct treap *treap, slot_no slot, struct node_link *out)
{
    if (++treap->steps > 2 * NAMES_AREA_SLOTS)
        return area_damage(treap->area, "a listing's links form a loop");
    return link_load(treap->area, slot, out);
}

static int hang(struct treap *treap, struct hook *hook, slot_no slot)
{
    if (hook->side == TOP) {
        treap->top = slot;
        return 0;
    }
    if (hook->link.child[hook->side] == slot)
        return 0;
    hook->link.child[hook->side] = slot;
    return link_store(treap->area, &hook->link);
}

int order_reset(const struct area *area, slot_no owner)
{
    struct treap treap = {.area = area, .top = SLOT_NONE};
    TRY(brood_offset(area, owner, &treap.brood_at));
    return treap_store(&treap);
}

int order_count(const struct area *area, slot_no owner)
{
    struct treap treap;
    TRY(treap_load(area, owner, &treap));
    return (int)treap.count;
}

/* Parts the subtree at `rest` into the new node's two children. */
static int split_under(struct treap *treap, slot_no rest, uint64_t cookie, struct node_link *fresh)
{
    struct hook tails[2];
    while (rest != SLOT_NONE) {
        struct node_link link;
        TRY(treap_visit(treap, rest, &link));
        int side = side_for(treap->area, &link, cookie);
        TRY(side);
        if (side == TOP)
            return area_damage(treap->area, "two entries have one cookie");
        int half = !side;
        if (fresh->child[half] == SLOT_NONE)
            fresh->child[half] = rest;
        else
            TRY(hang(treap, &tails[half], rest));
        tails[half] = (struct hook){link, (enum side)side};
        rest = link.child[side];
    }
    for (int half = LEFT; half <= RIGHT; half++)
        if (fresh->child[half] != SLOT_NONE)
            TRY(hang(treap, &tails[half], SLOT_NONE));
    return 0;
}

int order_insert(const struct area *area, slot_no owner, slot_no slot, uint64_t cookie)
{
    struct treap treap;
    TRY(treap_load(area, owner, &treap));
    struct hook hook = {.side = TOP};
    slot_no displaced = treap.top;
    uint64_t own_priority = priority(slot);

    /* The descent goes on below the new node's place, to learn whether the cookie is free. */
    for (slot_no at = treap.top; at != SLOT_NONE;) {
        struct node_link link;
        TRY(treap_visit(&treap, at, &link));
        int side = side_for(area, &link, cookie);
        TRY(side);
        if (side == TOP)
            return -EEXIST;
        if (at == displaced && priority(at) > own_priority) {
            hook = (struct hook){link, (enum side)side};
            displaced = link.child[side];
        }
        at = link.child[side];
    }

    struct node_link fresh = {.child = {SLOT_NONE, SLOT_NONE}, .prefix = cookie_prefix(cookie)};
    TRY(link_offset(area, slot, &fresh.at));
    TRY(split_under(&treap, displaced, cookie, &fresh));
    TRY(link_store(area, &fresh));
    TRY(hang(&treap, &hook, slot));
    treap.count++;
    return treap_store(&treap);
}

/* `known`, unless it is SLOT_NONE, is the cookie's slot, and saves reading it. */
static int descend(struct treap *treap, uint64_t cookie, slot_no known, struct hook *hook,
                   struct node_link *found)
{
    hook->side = TOP;
    for (slot_no at = treap->top; at != SLOT_NONE;) {
        TRY(treap_visit(treap, at, found));
        int side = at == known ? TOP : side_for(treap->area, found, cookie);
        TRY(side);
        if (side == TOP)
            return 0;
        *hook = (struct hook){*found, (enum side)side};
        at = found->child[side];
    }
    return -ENOENT;
}

int order_find(const struct area *area, slot_no owner, uint64_t cookie)
{
    struct treap treap;
    struct hook hook;
    struct node_link link;
    TRY(treap_load(area, owner, &treap));
    TRY(descend(&treap, cookie, SLOT_NONE, &hook, &link));
    return link.slot;
}

int order_remove(const struct area *area, slot_no owner, slot_no slot, uint64_t cookie)
{
    struct treap treap;
    struct hook hook;
    struct node_link gone;
    TRY(treap_load(area, owner, &treap));
    int result = descend(&treap, cookie, slot, &hook, &gone);
    if (result == -ENOENT || (result == 0 && gone.slot != slot))
        return area_damage(area, "an entry is missing from its listing");
    TRY(result);

    slot_no *halves = gone.child;
    while (halves[LEFT] != SLOT_NONE && halves[RIGHT] != SLOT_NONE) {
        int half = priority(halves[LEFT]) > priority(halves[RIGHT]) ? LEFT : RIGHT;
        struct node_link link;
        TRY(treap_visit(&treap, halves[half], &link));
        TRY(hang(&treap, &hook, halves[half]));
        hook = (struct hook){link, (enum side)(!half)};
        halves[half] = link.child[!half];
    }
    TRY(hang(&treap, &hook, halves[LEFT] != SLOT_NONE ? halves[LEFT] : halves[RIGHT]));
    treap.count--;
    TRY(treap_store(&treap));
    return (int)treap.count;
}

/* Goes down from `at` towards `from`, and leaves pending each node that is not before it. */
static int walk_down(struct order_walk *walk, slot_no at, uint64_t from)
{
    while (at != SLOT_NONE) {
        struct node_link link;
        if (++walk->steps > NAMES_AREA_SLOTS || walk->depth == ORDER_DEPTH_MAX)
            return area_damage(walk->area, "a listing's links form a loop");
        TRY(link_load(walk->area, at, &link));
        int side = from ? side_for(walk->area, &link, from) : LEFT;
        TRY(side);
        if (side != RIGHT) {
            walk->pending[walk->depth].slot = at;
            walk->pending[walk->depth++].right = link.child[RIGHT];
        }
        at = side == TOP ? SLOT_NONE : link.child[side];
    }
    return 0;
}

int order_begin(const struct area *area, slot_no owner, uint64_t from, struct order_walk *walk)
{
    struct treap treap;
    walk->area = area;
    walk->depth = walk->steps = 0;
    TRY(treap_load(area, owner, &treap));
    return walk_down(walk, treap.top, from);
}

int order_next(struct order_walk *walk, slot_no *slot)
{
    if (walk->depth == 0)
        return 0;
    walk->depth--;
    *slot = walk->pending[walk->depth].slot;
    TRY(walk_down(walk, walk->pending[walk->depth].right, 0));
    return 1;
}

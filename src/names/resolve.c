/*
 * Whole-path look-up. Within an area the key of any prefix follows from hashes alone, so the only
 * question is where the path leaves the area. The index remembers that, and while the area is
 * unchanged even what the probe would find. When it is wrong or silent the probe misses, and a
 * bisection finds the longest prefix that exists, which it then learns.
 */
#include "graph.h"
#include "names_tree.h"

/* Longer paths are resolved this many names at a time. */
#define WINDOW 64

struct resolver {
    const char *path;
    unsigned count; /* of names in the window */
    size_t starts[WINDOW + 1];
    uint64_t hashes[WINDOW];
    uint64_t keys[WINDOW];  /* of the prefixes from the origin on, in its area */
    uint64_t marks[WINDOW]; /* and in the index, which knows only the origin's number */
    uint64_t suspects;      /* a bit for each name that the index takes for a border */
    struct directory_note *note;

    struct spot origin; /* the directory from which this stretch of the path is keyed */
    unsigned first;     /* the name that is looked up in it */
    unsigned probed;    /* the last name of the prefix that is sought */
    unsigned probes;
    struct spot found;
    struct slot found_parent;
    area_id last_area;
};

/* What lies between the start of one name and the end of another. */
static struct name stretch(const struct resolver *resolver, unsigned first, unsigned last)
{
    size_t start = resolver->starts[first];
    return (struct name){resolver->path + start, resolver->starts[last + 1] - 1 - start};
}

static void cut_window(struct resolver *resolver, const struct names *names, size_t start,
                       size_t length)
{
    unsigned count = 0;
    while (start < length && count < WINDOW) {
        const char *name = resolver->path + start;
        const char *slash = memchr(name, '/', length - start);
        size_t size = slash ? (size_t)(slash - name) : length - start;
        resolver->starts[count] = start;
        resolver->hashes[count++] = name_hash(names, (struct name){name, size});
        start += size + 1;
    }
    resolver->starts[count] = start;
    resolver->count = count;
    resolver->first = 0;
}

/* Whether the inner directory's path is the origin's followed by `rest`. */
static int has_path(const struct resolver *resolver, const struct slot *inner, struct name rest)
{
    const struct spot *origin = &resolver->origin;
    char path[RELATIVE_PATH_MAX];
    size_t above = slot_path_length(&origin->record);
    if (inner->kind != SLOT_INNER ||
        slot_path_length(inner) != path_length_below(above, rest.length))
        return 0;
    TRY(slot_path(&origin->area, inner, path));
    if (above > 0) {
        char origin_path[RELATIVE_PATH_MAX];
        TRY(slot_path(&origin->area, &origin->record, origin_path));
        if (memcmp(path, origin_path, above) != 0 || path[above++] != '/')
            return 0;
    }
    return memcmp(path + above, rest.bytes, rest.length) == 0;
}

/* A key only finds candidates: the entry's name and its parent's path decide. */
static int match_prefix(void *context, slot_no slot)
{
    struct resolver *resolver = context;
    const struct area *area = &resolver->origin.area;
    unsigned last = resolver->probed;
    struct spot entry;
    struct slot parent;
    TRY(spot_load(area, slot, &entry));
    if (entry.record.key != resolver->keys[last])
        return 0;
    if (last + 1 == resolver->count)
        snode_prefetch(area->names->graph, spot_inode(&entry));
    int result = slot_is_named(area, &entry.record, stretch(resolver, last, last));
    if (result <= 0)
        return result;
    if (last == resolver->first) {
        parent = resolver->origin.record;
        result = entry.record.parent == resolver->origin.slot;
    } else {
        TRY(slot_load(area, entry.record.parent, &parent));
        result = has_path(resolver, &parent, stretch(resolver, resolver->first, last - 1));
    }
    if (result > 0) {
        resolver->found = entry;
        resolver->found_parent = parent;
    }
    return result;
}

static int probe(struct resolver *resolver, unsigned last)
{
    resolver->probed = last;
    resolver->probes++;
    return hash_probe(&resolver->origin.area, resolver->keys[last], match_prefix, resolver);
}

/* Prefixes below `low` exist and the one that ends at `missing` does not. Gives the new `low`. */
static int bisect(struct resolver *resolver, unsigned low, unsigned missing)
{
    /* Most often only the last name is missing. */
    for (unsigned guess = missing - 1; low < missing; guess = (low + missing) / 2) {
        int found = probe(resolver, guess);
        TRY(found);
        if (!found) {
            missing = guess;
            continue;
        }
        low = guess + 1;
        if (resolver->found.record.kind != SLOT_INNER)
            break;
    }
    return (int)low;
}

/* Follows the path as far as it goes in the origin's area. Gives the next name to look up. */
static int cross_area(struct resolver *resolver)
{
    unsigned low = resolver->first;
    unsigned last = resolver->count - 1;
    uint64_t key = resolver->origin.record.key;
    for (unsigned at = low; at <= last; at++) {
        key = resolver->keys[at] = child_key(key, resolver->hashes[at]);
        if (at < last && !(resolver->suspects >> at & 1))
            continue;
        int found = probe(resolver, at);
        TRY(found);
        if (!found)
            return bisect(resolver, low, at);
        low = at + 1;
        if (resolver->found.record.kind != SLOT_INNER)
            break;
        if (at < last && resolver->note)
            hint_false_alarm(resolver->note);
    }
    return (int)low;
}

/* Gives the next name to look up if a short cut has led across the area, and else 0. */
static int ask_index(struct names *names, struct tx *tx, struct resolver *resolver,
                     struct names_reach *out)
{
    snode_id origin = out->entry.inode;
    unsigned first = resolver->first;
    resolver->note = NULL;
    resolver->suspects = names->options.multi_level ? UINT64_MAX : 0;
    if (names->options.multi_level || first + 1 == resolver->count)
        return 0;
    resolver->note = index_find(names, origin);
    uint64_t mark = head_key(names->seed, origin);
    for (unsigned at = first; at + 1 < resolver->count; at++) {
        mark = resolver->marks[at] = child_key(mark, resolver->hashes[at]);
        if (!resolver->note || !hint_suspects_border(resolver->note, at - first, mark))
            continue;
        resolver->suspects |= (uint64_t)1 << at;
        int taken = tx->mode == TX_READING
                        ? shortcut_take(names, tx, mark, origin, stretch(resolver, first, at), out)
                        : 0;
        if (taken)
            return taken < 0 ? taken : (int)at + 1;
    }
    return 0;
}

static int teach_index(const struct resolver *resolver, unsigned border, names_gate gate)
{
    const struct spot *origin = &resolver->origin;
    struct names *names = origin->area.names;
    if (names->options.multi_level || border + 1 == resolver->count)
        return 0;
    uint64_t mark = resolver->marks[border];
    hint_learn_border(names, spot_inode(origin), border - resolver->first, mark);
    if (origin->area.tx->mode != TX_READING)
        return 0;
    const struct shortcut shortcut = {
        .area = origin->area.id,
        .origin = spot_inode(origin),
        .parent = SNODE(resolver->found_parent.inode),
        .root = spot_inode(&resolver->found),
        .gate = gate,
        .origin_is_spread = origin->record.shard_bits > 0,
    };
    return shortcut_learn(names, origin->area.tx, mark, &shortcut,
                          stretch(resolver, resolver->first, border));
}

static int enter(struct names *names, struct tx *tx, struct resolver *resolver, snode_id directory,
                 names_gate *gate)
{
    uint64_t cookie = natural_cookie(directory, resolver->hashes[resolver->first]);
    pool_off words;
    uint64_t own;
    TRY(directory_words(names, tx, directory, &words));
    TRY(home_open_at(names, tx, directory, words, cookie, &resolver->origin));
    TRY(tx_load_word(tx, off_add(words, 8 * WORD_GATE), &own, "directory word"));
    gate->v = (uint32_t)own;
    return 0;
}

/* Gives the next name to look up, and sets `*goes_on` unless the path can go no further. */
static int ask_pool(struct names *names, struct tx *tx, struct resolver *resolver,
                    struct names_reach *out, bool *goes_on)
{
    names_gate gate;
    *goes_on = false;
    int next = enter(names, tx, resolver, out->entry.inode, &gate);
    if (next < 0)
        return next == -ENOENT ? (int)resolver->first : next;
    next = cross_area(resolver);
    TRY(next);
    const struct slot *found = &resolver->found.record;
    if ((unsigned)next > resolver->first + 1)
        gate = gate_combine(gate, (names_gate){resolver->found_parent.gate});
    out->gate = gate_combine(out->gate, gate);
    if ((unsigned)next == resolver->first)
        return next;

    out->entry = slot_entry(found);
    out->parent = SNODE(resolver->found_parent.inode);
    resolver->last_area = resolver->found.area.id;
    if (found->kind == SLOT_BORDER)
        TRY(teach_index(resolver, (unsigned)next - 1, gate));
    if (found->kind == SLOT_INNER && (unsigned)next < resolver->count) /* searched, in vain */
        out->gate = gate_combine(out->gate, (names_gate){found->gate});
    else
        *goes_on = found->kind != SLOT_LEAF;
    return next;
}

/* Crosses one area. Gives 1 if there is more to resolve below what it has reached. */
static int advance(struct names *names, struct tx *tx, struct resolver *resolver, size_t length,
                   struct names_reach *out)
{
    bool goes_on = true;
    int next = ask_index(names, tx, resolver, out);
    if (next == 0)
        next = ask_pool(names, tx, resolver, out, &goes_on);
    TRY(next);
    if ((unsigned)next > resolver->first)
        out->length = resolver->starts[next] - 1;
    resolver->first = (unsigned)next;
    if (goes_on && resolver->first == resolver->count)
        cut_window(resolver, names, out->length + 1, length);
    return goes_on && resolver->count > 0;
}

int names_resolve(struct names *names, struct tx *tx, snode_id directory, const char *path,
                  size_t length, struct names_reach *out)
{
    struct resolver resolver;
    resolver.path = path;
    resolver.probes = 0;
    resolver.last_area.v = 0;
    *out = (struct names_reach){.entry = {directory, DT_DIR}, .gate = GATE_OPEN};
    cut_window(&resolver, names, 0, length);

    int more = resolver.count > 0;
    rcu_enter();
    while (more > 0)
        more = advance(names, tx, &resolver, length, out);
    rcu_leave();
    out->probes = resolver.probes;
    if (more == 0 && out->length > 0)
        heat_touch(names, tx, out->parent, resolver.last_area, false);
    return more;
}

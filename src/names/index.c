/*
 * The DRAM index: a bounded table of notes on area roots and on directories in use, read under
 * liburcu. It is filled as the tree is used, so opening a pool reads nothing, and all that it says
 * is checked against the pool, so no commit has to keep it up to date.
 */
#include <stdlib.h>
#include <sys/mman.h>
#include <urcu/urcu-bp.h>

#include "names_state.h"

#define BUCKETS_MAX 8192UL
#define POOL_BYTES_PER_BUCKET (256 * KIB)
#define NOTES_MAX 32768U
#define HEAT_NOTES_MAX (NOTES_MAX / 4 * 3)
#define FALSE_ALARMS_MAX 4096U
#define TABLES_SIZE (SHORTCUTS_SIZE + FORECASTS * sizeof(struct forecast))

static struct directory_note *note_of(struct cds_lfht_node *node)
{
    struct directory_note *note = (struct directory_note *)node;
    if (note) /* pairs with the store in index_get, for a thread sanitizer blind to liburcu */
        (void)__atomic_load_n(&note->directory, __ATOMIC_ACQUIRE);
    return note;
}

static int note_matches(struct cds_lfht_node *node, const void *key)
{
    return PEEK(note_of(node)->directory) == ((const snode_id *)key)->v;
}

int index_open(struct names *names)
{
    names->shortcuts =
        mmap(NULL, TABLES_SIZE, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (names->shortcuts == MAP_FAILED)
        return -ENOMEM;
    names->forecasts = (void *)((char *)names->shortcuts + SHORTCUTS_SIZE);
    /* A fixed size, because resizing would start a thread in every client process. */
    unsigned long buckets = BUCKETS_MAX;
    while (buckets > pool_size(names->store->pool) / POOL_BYTES_PER_BUCKET && buckets > 1)
        buckets /= 2;
    names->index = cds_lfht_new_flavor(buckets, buckets, buckets, 0, &urcu_bp_flavor, NULL);
    if (!names->index)
        munmap(names->shortcuts, TABLES_SIZE);
    return names->index ? 0 : -ENOMEM;
}

void index_close(struct names *names)
{
    struct cds_lfht_iter iter;
    struct cds_lfht_node *node;
    rcu_enter();
    cds_lfht_for_each(names->index, &iter, node)
    {
        (void)cds_lfht_del(names->index, node);
        free(note_of(node)); /* there are no readers, and the iterator has the next node already */
    }
    rcu_leave();
    (void)cds_lfht_destroy(names->index, NULL);
    munmap(names->shortcuts, TABLES_SIZE);
}

struct directory_note *index_find(struct names *names, snode_id directory)
{
    struct cds_lfht_iter iter;
    cds_lfht_lookup(names->index, hash_mix(directory.v), note_matches, &directory, &iter);
    return note_of(cds_lfht_iter_get_node(&iter));
}

struct directory_note *index_get(struct names *names, snode_id directory, bool for_hint)
{
    struct directory_note *note = index_find(names, directory);
    if (note || PEEK(names->note_count) >= (for_hint ? NOTES_MAX : HEAT_NOTES_MAX))
        return note;
    struct directory_note *fresh = calloc(1, sizeof(*fresh));
    if (!fresh)
        return NULL;
    fresh->decayed_ms = fresh->used_ms = monotonic_ms();
    __atomic_store_n(&fresh->directory, directory.v, __ATOMIC_RELEASE);
    note = note_of(cds_lfht_add_unique(names->index, hash_mix(directory.v), note_matches,
                                       &directory, &fresh->node));
    if (note == fresh)
        __atomic_add_fetch(&names->note_count, 1, __ATOMIC_RELAXED);
    else
        free(fresh);
    return note;
}

void index_sweep(struct names *names, bool (*keep)(void *context, struct directory_note *note),
                 void *context)
{
    struct vec retired = {0};
    struct cds_lfht_iter iter;
    struct cds_lfht_node *node;
    rcu_enter();
    cds_lfht_for_each(names->index, &iter, node)
    {
        void **item = keep(context, note_of(node)) ? NULL : vec_append(&retired, sizeof(void *), 1);
        if (!item)
            continue;
        (void)cds_lfht_del(names->index, node);
        __atomic_sub_fetch(&names->note_count, 1, __ATOMIC_RELAXED);
        *item = node;
    }
    rcu_leave();
    if (retired.count > 0)
        rcu_wait();
    for (size_t i = 0; i < retired.count; i++)
        free(((void **)retired.items)[i]);
    vec_free(&retired);
}

void hint_learn_border(struct names *names, snode_id origin, unsigned depth, uint64_t key)
{
    struct directory_note *note = index_get(names, origin, true);
    if (!note || hint_suspects_border(note, depth, key))
        return;
    __atomic_or_fetch(&note->border_depths, (uint64_t)1 << (depth % 64), __ATOMIC_RELAXED);
    __atomic_or_fetch(&note->border_keys[key / 64 % BORDER_FILTER_WORDS], (uint64_t)1 << (key % 64),
                      __ATOMIC_RELAXED);
}

/* A filter cannot forget one border that has gone, so one that misleads too often starts afresh. */
void hint_false_alarm(struct directory_note *note)
{
    uint32_t alarms = PEEK(note->false_alarms) + 1;
    POKE(note->false_alarms, alarms % FALSE_ALARMS_MAX);
    if (alarms < FALSE_ALARMS_MAX)
        return;
    POKE(note->border_depths, 0);
    for (unsigned i = 0; i < BORDER_FILTER_WORDS; i++)
        POKE(note->border_keys[i], 0);
}

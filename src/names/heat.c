/* Counting reads and writes for each directory, by sampling, with decay. */
#include "names_state.h"

#define SAMPLE_BITS 4
#define COUNTER_MAX ((uint32_t)1 << 24)

void heat_decay(const struct names *names, struct directory_note *note, uint64_t now_ms)
{
    uint64_t half_life = names->options.half_life_ms;
    uint64_t then = PEEK(note->decayed_ms);
    if (now_ms < then + half_life)
        return;
    uint64_t halvings = (now_ms - then) / half_life;
    POKE(note->decayed_ms, then + halvings * half_life);
    POKE(note->reads, PEEK(note->reads) >> MIN(halvings, 31));
    POKE(note->writes, PEEK(note->writes) >> MIN(halvings, 31));
    POKE(note->rewrites, PEEK(note->rewrites) >> MIN(halvings, 31));
}

void heat_add(struct names *names, snode_id directory, area_id area, struct heat heat)
{
    rcu_enter();
    struct directory_note *note = index_get(names, directory, false);
    if (note) {
        uint64_t now = monotonic_ms();
        heat_decay(names, note, now);
        POKE(note->reads, MIN(PEEK(note->reads) + heat.reads, COUNTER_MAX));
        POKE(note->writes, MIN(PEEK(note->writes) + heat.writes + heat.rewrites, COUNTER_MAX));
        POKE(note->rewrites, MIN(PEEK(note->rewrites) + heat.rewrites, COUNTER_MAX));
        POKE(note->used_ms, now);
        if (area.v)
            POKE(note->area, area.v);
    }
    rcu_leave();
    sans_stir(names);
}

void heat_touch(struct names *names, struct tx *tx, snode_id directory, area_id area, bool write)
{
    if (names->options.observer)
        return;
    /* Hashed, so that a workload with a short period does not always hide the same step. */
    uint64_t *tick = &names->samplers[tx_lane(tx)].tick;
    uint64_t count = PEEK(*tick) + 1;
    POKE(*tick, count);
    if (hash_mix(count) >> (64 - SAMPLE_BITS) == 0)
        heat_add(names, directory, area,
                 write ? (struct heat){.writes = 1 << SAMPLE_BITS}
                       : (struct heat){.reads = 1 << SAMPLE_BITS});
}

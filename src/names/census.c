/* The shape of an area: what each slot is, and how much lies below each directory. */
#include "names_area.h"

static int count_slot(const struct area *area, slot_no slot, bool tolerant, struct census *census)
{
    struct slot record;
    int result = slot_load_any(area, slot, &record);
    census->used++;
    census->end = slot + 1U;
    if (result == -EIO && tolerant) {
        census->damaged++;
        return 0;
    }
    TRY(result);
    struct census_slot *out = &census->slots[slot];
    out->kind = record.kind;
    if (record.kind == SLOT_EXTENSION)
        return 0;
    out->parent = record.parent;
    out->own = (uint16_t)slots_for_text(record.text_length);
    out->inode = SNODE(record.inode);
    census->heads += record.kind == SLOT_HEAD;
    return 0;
}

/* Adds each entry to its parent once all of its own entries have been added to it. */
static void sum_subtrees(struct census *census)
{
    uint16_t waiting[NAMES_AREA_SLOTS] = {0};
    struct census_slot *slots = census->slots;
    for (unsigned slot = 0; slot < census->end; slot++)
        if (slots[slot].parent != SLOT_NONE)
            waiting[slots[slot].parent]++;
    for (unsigned first = 0; first < census->end; first++) {
        unsigned slot = first;
        while (waiting[slot] == 0 && slots[slot].parent != SLOT_NONE) {
            slot_no parent = slots[slot].parent;
            slots[parent].below += (uint16_t)(slots[slot].own + slots[slot].below);
            waiting[slot] = UINT16_MAX;
            waiting[parent]--;
            slot = parent;
        }
    }
}

int census_take(const struct area *area, bool tolerant, struct census *out)
{
    out->used = out->heads = out->damaged = out->end = 0;
    for (unsigned index = 0; index < STATE_WORDS; index++) {
        uint64_t states;
        TRY(area_state_word(area, index, &states));
        for (unsigned slot = index * STATES_PER_WORD; slot < (index + 1) * STATES_PER_WORD;
             slot++) {
            uint8_t state = (uint8_t)state_in_word(states, slot);
            out->slots[slot] = (struct census_slot){.state = state, .parent = SLOT_NONE};
            if (state != STATE_FREE)
                TRY(count_slot(area, (slot_no)slot, tolerant, out));
        }
    }
    sum_subtrees(out);
    return 0;
}

/* One SANS pass: survey each area that may need a move, ask the policy, and do what it says. */
#include <stdlib.h>

#include "sans.h"
#include "sans_policy.h"

#define SPLITS_PER_AREA 4
#define WARM_STATE_BITS ((uint64_t)0xaaaaaaaa)
/* How many half-lives a note without heat is kept: for its hints, and for its memory of merges. */
#define KEEP_HINTS 8U
#define KEEP_MERGES 512U

struct seen_directory {
    struct home_name home;
    slot_no slot;
    uint16_t below;
    uint8_t state;
};

struct pass {
    struct names *names;
    bool requested;
    bool warm;
    uint64_t now_ms;
    struct vec active; /* the IDs of areas in which there has been activity, sorted */

    /* The area in hand. */
    struct sans_area area;
    struct census census;
    struct seen_directory seen[NAMES_AREA_SLOTS];
    struct sans_directory directories[NAMES_AREA_SLOTS];
    uint16_t index_of_slot[NAMES_AREA_SLOTS];
};

static uint64_t idle_ms(const struct pass *pass, const struct directory_note *note)
{
    uint64_t used = PEEK(note->used_ms);
    return pass->now_ms > used ? pass->now_ms - used : 0;
}

static bool age_note(void *context, struct directory_note *note)
{
    struct pass *pass = context;
    heat_decay(pass->names, note, pass->now_ms);
    if (PEEK(note->reads) || PEEK(note->writes)) {
        uint32_t *area = vec_append(&pass->active, sizeof(*area), 1);
        if (area)
            *area = PEEK(note->area);
        pass->warm = true;
        return true;
    }
    uint64_t half_lives = PEEK(note->merges) ? KEEP_MERGES : KEEP_HINTS;
    return idle_ms(pass, note) < half_lives * pass->names->options.half_life_ms;
}

static int compare_ids(const void *first, const void *second)
{
    uint32_t left = *(const uint32_t *)first;
    uint32_t right = *(const uint32_t *)second;
    return (left > right) - (left < right);
}

/* ---- Surveying ---- */

static bool root_is_warm(struct names *names, snode_id root)
{
    rcu_enter();
    const struct directory_note *note = index_find(names, root);
    bool warm = note && sans_heat(PEEK(note->reads), PEEK(note->writes), 0) >= SANS_WARM;
    rcu_leave();
    return warm;
}

/* Most areas are well filled and unused, and this spares reading their slots. */
static int deserves_survey(const struct pass *pass, const struct area *area, snode_id root)
{
    if (pass->area.slots < sans_small(pass->area.capacity) || root_is_warm(pass->names, root) ||
        (pass->active.count && bsearch(&area->id.v, pass->active.items, pass->active.count,
                                       sizeof(uint32_t), compare_ids)))
        return 1;
    for (unsigned index = 0; index < STATE_WORDS; index++) {
        uint64_t states;
        TRY(area_state_word(area, index, &states));
        if (states & WARM_STATE_BITS)
            return 1;
    }
    return 0;
}

static int larger_first(const void *first, const void *second)
{
    const struct seen_directory *left = first;
    const struct seen_directory *right = second;
    return left->below != right->below ? right->below - left->below : left->slot - right->slot;
}

/* A parent has more below it than its child, so sorting by size puts parents first. */
static int list_inner_directories(struct pass *pass, const struct area *area)
{
    const struct census *census = &pass->census;
    unsigned count = 1;
    TRY(census_take(area, false, &pass->census));
    if (census->heads != 1)
        return 0;
    for (unsigned slot = 0; slot < census->end; slot++) {
        const struct census_slot *inner = &census->slots[slot];
        if (inner->kind == SLOT_INNER)
            pass->seen[count++] = (struct seen_directory){
                {inner->inode, 0}, (slot_no)slot, inner->below, inner->state};
    }
    qsort(pass->seen + 1, count - 1, sizeof(*pass->seen), larger_first);

    memset(pass->index_of_slot, 0, sizeof(pass->index_of_slot));
    for (unsigned i = 1; i < count; i++) {
        slot_no parent = census->slots[pass->seen[i].slot].parent;
        pass->directories[i] = (struct sans_directory){.parent = pass->index_of_slot[parent],
                                                       .slots = pass->seen[i].below};
        pass->index_of_slot[pass->seen[i].slot] = (uint16_t)i;
    }
    pass->area.count = count;
    return 1;
}

static int find_way_back(struct sans_area *statistics, const struct spot *head)
{
    const struct area *area = &head->area;
    statistics->is_shard = head->record.shard_bits > 0;
    if (!statistics->is_shard) {
        uint64_t cookie;
        TRY(directory_load(area->names, area->tx, spot_inode(head), WORD_COOKIE, &cookie));
        statistics->can_return = cookie != 0;
        return 0;
    }
    struct spot twin;
    int paired = statistics->slots < sans_small(statistics->capacity) ? shard_twin(head, &twin) : 0;
    int used = paired > 0 ? area_used(&twin.area) : paired;
    TRY(used);
    statistics->can_return = paired;
    statistics->slots += (unsigned)used;
    return 0;
}

/* Gives 1 if there is something for the policy to judge. */
static int survey(struct pass *pass, struct tx *tx, uint32_t index)
{
    struct area area;
    struct area_header header;
    struct spot head;
    int result = table_open_area(pass->names, tx, index, &area);
    if (result < 0)
        return result == -ENOENT ? 0 : result;
    int used = area_used(&area);
    TRY(used);
    pass->area = (struct sans_area){
        .directories = pass->directories,
        .count = 1,
        .capacity = pass->names->options.area_slots,
        .slots = (unsigned)used,
        .half_life_ms = pass->names->options.half_life_ms,
        .requested = pass->requested,
    };
    TRY(area_header(&area, &header));
    result = deserves_survey(pass, &area, SNODE(header.root));
    if (result <= 0)
        return result;

    TRY(spot_load(&area, header.head, &head));
    if (head.record.kind != SLOT_HEAD)
        return area_damage(&area, "its header leads to no head");
    int state = area_state(&area, head.slot);
    TRY(state);
    pass->seen[0] = (struct seen_directory){
        {spot_inode(&head), head.record.cookie}, head.slot, (uint16_t)(used - 1), (uint8_t)state};
    pass->directories[0] = (struct sans_directory){.slots = pass->seen[0].below};
    TRY(find_way_back(&pass->area, &head));
    int entries = order_count(&area, head.slot);
    TRY(entries);
    bool flat = entries + 1 == used && used > (int)sans_small(pass->area.capacity);
    return flat ? 1 : list_inner_directories(pass, &area);
}

/* ---- Heat ---- */

/* Turns what the state map remembers of the last mount into counts, which then decay as usual. */
static void recall_heat(struct pass *pass)
{
    for (unsigned i = 0; i < pass->area.count; i++) {
        const struct seen_directory *seen = &pass->seen[i];
        uint32_t heat = seen->state == HEAT_HOT ? SANS_HOT : SANS_WARM;
        if (seen->state > HEAT_COLD && seen->home.cookie == 0)
            heat_add(pass->names, seen->home.directory, (area_id){0},
                     (struct heat){.writes = 2 * heat / SANS_WRITE_WEIGHT});
    }
}

static void read_notes(struct pass *pass)
{
    struct sans_area *area = &pass->area;
    area->idle_ms = UINT64_MAX;
    rcu_enter();
    for (unsigned i = 0; i < area->count; i++) {
        const struct directory_note *note = index_find(pass->names, pass->seen[i].home.directory);
        if (!note)
            continue;
        pass->directories[i].reads = PEEK(note->reads);
        pass->directories[i].writes = PEEK(note->writes);
        pass->directories[i].rewrites = PEEK(note->rewrites);
        area->idle_ms = MIN(area->idle_ms, idle_ms(pass, note));
    }
    struct directory_note *root = index_find(pass->names, pass->seen[0].home.directory);
    if (root && !area->is_shard) {
        area->merges = PEEK(root->merges);
        area->peak_slots = MAX(PEEK(root->peak_slots), area->slots);
        POKE(root->peak_slots, area->peak_slots);
    }
    rcu_leave();
}

/* An inner directory is graded by its own entries, and the root by the whole area. */
static int write_state_map(struct pass *pass)
{
    uint64_t reads = 0;
    uint64_t writes = 0;
    for (unsigned i = pass->area.count; i-- > 0;) {
        const struct sans_directory *own = &pass->directories[i];
        reads += own->reads;
        writes += own->writes;
        enum names_heat grade = sans_grade(i == 0 ? sans_heat(reads, writes, own->slots)
                                                  : sans_heat(own->reads, own->writes, own->slots));
        if (grade != pass->seen[i].state)
            TRY(sans_record_heat(pass->names, pass->seen[i].home, grade));
    }
    return 0;
}

/* ---- Moving ---- */

/* Heat that came from emptying the area must not split it off again. */
static void note_merge(struct pass *pass)
{
    rcu_enter();
    for (unsigned i = 0; i < pass->area.count; i++) {
        struct directory_note *note = index_find(pass->names, pass->seen[i].home.directory);
        if (!note)
            continue;
        POKE(note->reads, 0);
        POKE(note->writes, 0);
        POKE(note->rewrites, 0);
        POKE(note->peak_slots, 0);
        POKE(note->merges, PEEK(note->merges) + (i == 0));
    }
    rcu_leave();
}

/* Gives the move that it made, or 0. */
static int carry_out(struct pass *pass, struct sans_choice choice)
{
    struct home_name home = pass->seen[choice.directory].home;
    unsigned ceiling = sans_ceiling(pass->area.capacity);
    int moved = sans_move(pass->names, choice.move, home, ceiling);
    if (moved == 0 && choice.move == MOVE_INHERIT) { /* the remainder does not fit in the parent */
        choice.move = MOVE_POSITIVE_SPLIT;
        moved = sans_move(pass->names, choice.move, home, ceiling);
    }
    if (moved <= 0)
        return moved;
    if (choice.move == MOVE_MERGE && !pass->area.is_shard)
        note_merge(pass);
    return (int)choice.move;
}

static int tend_area(struct pass *pass, uint32_t index)
{
    int moves = 0;
    for (int move = MOVE_POSITIVE_SPLIT; move == MOVE_POSITIVE_SPLIT && moves < SPLITS_PER_AREA;) {
        int result = TX_READ(pass->names->store->journal, tx, survey(pass, tx, index));
        if (result <= 0)
            return result < 0 ? result : moves;
        if (moves == 0 && PEEK(pass->names->passes) == 0)
            recall_heat(pass);
        read_notes(pass);
        TRY(write_state_map(pass));
        struct sans_choice choice = sans_choose(&pass->area);
        move = choice.move ? carry_out(pass, choice) : 0;
        TRY(move);
        moves += move != 0;
    }
    return moves;
}

/* From the end, so that freeing an area, which moves the last one down, hides none. */
static int tend_areas(struct pass *pass)
{
    struct names *names = pass->names;
    uint32_t count;
    int moves = 0;
    int damage = 0;
    TRY(TX_READ(names->store->journal, tx, names_area_count(names, tx, &count)));
    for (uint32_t index = count; index-- > 0 && !PEEK(names->stopping);) {
        int result = tend_area(pass, index);
        if (result == -EIO) /* one damaged area does not stop the care of the others */
            damage = result;
        else if (result < 0)
            return result;
        else
            moves += result;
    }
    return damage ? damage : moves;
}

int sans_pass(struct names *names, bool requested, bool *warm)
{
    struct pass *pass = malloc(sizeof(*pass));
    if (!pass)
        return -ENOMEM;
    pass->names = names;
    pass->requested = requested;
    pass->warm = false;
    pass->now_ms = monotonic_ms();
    pass->active = (struct vec){0};
    index_sweep(names, age_note, pass);
    if (pass->active.count)
        qsort(pass->active.items, pass->active.count, sizeof(uint32_t), compare_ids);

    int result = tend_areas(pass);
    *warm = pass->warm;
    vec_free(&pass->active);
    free(pass);
    return result;
}

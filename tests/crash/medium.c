#include "medium.h"

#include <stdlib.h>
#include <string.h>

#define NO_EVENT SIZE_MAX
#define WORD ((uint64_t)8)

/* The stores to a unit that came after `settled`, from `newest` back through medium.earlier. */
struct unsettled {
    uint64_t at;
    size_t newest;
    size_t settled;
    size_t flushed[CRASH_THREADS]; /* the store that each thread's next fence makes durable */
};

static struct unsettled *unsettled_at(const struct medium *medium, size_t place)
{
    return (struct unsettled *)medium->unsettled.items + place;
}

static const uint8_t *stored_bytes(const struct medium *medium, size_t store)
{
    return (const uint8_t *)medium->trace->contents.items +
           trace_event(medium->trace, store)->value;
}

/* A pool's hash is the sum of these, so that it can follow changes. Zeros count for nothing. */
static uint64_t unit_hash(const struct medium *medium, uint64_t at, const uint8_t *bytes)
{
    static const uint8_t zeros[SECTOR];
    uint64_t unit = medium->trace->unit;
    return memcmp(bytes, zeros, unit) == 0 ? 0 : hash_bytes(bytes, unit, at);
}

static uint64_t hash_change(const struct medium *medium, uint64_t at, const uint8_t *bytes)
{
    return unit_hash(medium, at, bytes) - unit_hash(medium, at, medium->durable.bytes + at);
}

void medium_init(struct medium *medium)
{
    *medium = (struct medium){.index = calloc(CRASH_POOL_MAX / POOL_LINE, sizeof(uint32_t))};
    REQUIRE(medium->index != NULL);
    shadow_init(&medium->durable);
}

void medium_free(struct medium *medium)
{
    shadow_free(&medium->durable);
    vec_free(&medium->unsettled);
    free(medium->index);
    free(medium->earlier);
}

void medium_start(struct medium *medium, const struct shadow *start, const struct trace *trace)
{
    for (size_t i = 0; i < medium->unsettled.count; i++)
        medium->index[unsettled_at(medium, i)->at / POOL_LINE] = 0;
    medium->unsettled.count = 0;
    medium->trace = trace;
    medium->last_barrier = medium->now = 0;
    free(medium->earlier);
    medium->earlier = malloc(trace->events.count * sizeof(size_t));
    REQUIRE(medium->earlier != NULL);

    shadow_copy(&medium->durable, start);
    medium->durable_hash = 0;
    FOR_EACH_PAGE (page, &start->used, start->size)
        for (uint64_t at = page; at < page + POOL_PAGE; at += trace->unit)
            medium->durable_hash += unit_hash(medium, at, start->bytes + at);
}

static void apply_store(struct medium *medium, size_t store, uint64_t at)
{
    uint32_t *place = &medium->index[at / POOL_LINE];
    if (*place == 0) {
        struct unsettled *unit = vec_append(&medium->unsettled, sizeof(*unit), 1);
        REQUIRE(unit != NULL);
        *unit = (struct unsettled){.at = at, .newest = NO_EVENT, .settled = NO_EVENT};
        for (unsigned thread = 0; thread < CRASH_THREADS; thread++)
            unit->flushed[thread] = NO_EVENT;
        *place = (uint32_t)medium->unsettled.count;
    }
    struct unsettled *unit = unsettled_at(medium, *place - 1);
    medium->earlier[store] = unit->newest;
    unit->newest = store;
}

/* A flush covers what the line holds now, and not what is stored to it before the fence. */
static void apply_flush(struct medium *medium, const struct event *flush)
{
    for (uint64_t at = round_down(flush->at, POOL_LINE); at < flush->at + flush->value;
         at += POOL_LINE) {
        uint32_t place = medium->index[at / POOL_LINE];
        if (place != 0) {
            struct unsettled *unit = unsettled_at(medium, place - 1);
            unit->flushed[flush->thread] = unit->newest;
        }
    }
}

static void settle(struct medium *medium, struct unsettled *unit, size_t store)
{
    if (store == NO_EVENT || (unit->settled != NO_EVENT && store <= unit->settled))
        return;
    medium->durable_hash += hash_change(medium, unit->at, stored_bytes(medium, store));
    shadow_store(&medium->durable, unit->at, stored_bytes(medium, store), medium->trace->unit);
    unit->settled = store;
}

/* A fence settles what its own thread flushed. A sync settles everything. */
static void apply_barrier(struct medium *medium, unsigned thread)
{
    size_t kept = 0;
    for (size_t i = 0; i < medium->unsettled.count; i++) {
        struct unsettled *unit = unsettled_at(medium, i);
        settle(medium, unit,
               medium->trace->medium == POOL_FILE ? unit->newest : unit->flushed[thread]);
        medium->index[unit->at / POOL_LINE] = 0;
        if (unit->settled != unit->newest) {
            *unsettled_at(medium, kept++) = *unit;
            medium->index[unit->at / POOL_LINE] = (uint32_t)kept;
        }
    }
    medium->unsettled.count = kept;
    medium->last_barrier = medium->now;
}

void medium_apply(struct medium *medium, size_t number)
{
    const struct event *event = trace_event(medium->trace, number);
    medium->now = number;
    if (event->kind == EVENT_STORE)
        apply_store(medium, number, event->at);
    else if (event->kind == EVENT_RESIZE)
        medium->durable.size = event->value;
    else if (event->kind == EVENT_FLUSH && medium->trace->medium != POOL_FILE)
        apply_flush(medium, event);
    else if (event->kind == EVENT_BARRIER)
        apply_barrier(medium, event->thread);
}

/* ---- Choosing what survives ---- */

enum pattern {
    PATTERN_NOTHING,
    PATTERN_EVERYTHING,
    PATTERN_ALL_BUT_ONE,
    PATTERN_ONE_TORN,
    PATTERN_ONLY_ONE,
    PATTERN_RECENT,
    PATTERN_ALL_BUT_ONE_PAGE,
    PATTERN_PAGES,
    PATTERN_UNITS,
    PATTERN_TORN,
    PATTERN_COUNT
};

static const char *const pattern_names[PATTERN_COUNT] = {
    [PATTERN_NOTHING] = "nothing unsettled",
    [PATTERN_EVERYTHING] = "everything",
    [PATTERN_ALL_BUT_ONE] = "all but one unit",
    [PATTERN_ONE_TORN] = "everything, with one unit torn",
    [PATTERN_ONLY_ONE] = "only one unit",
    [PATTERN_RECENT] = "only units stored to lately",
    [PATTERN_ALL_BUT_ONE_PAGE] = "all but one page",
    [PATTERN_PAGES] = "some pages",
    [PATTERN_UNITS] = "some units",
    [PATTERN_TORN] = "some units, torn",
};

struct choice {
    enum pattern pattern;
    uint64_t seed;
    uint64_t chosen_at; /* the one unit that some patterns single out */
    size_t since;       /* a moment after the last barrier */
    unsigned eighths;   /* the chance that a piece is written */
};

/* The moment at which a piece was last written to the medium; 0 for never. */
static size_t random_moment(const struct medium *medium, const struct choice *choice,
                            uint64_t piece)
{
    uint64_t dice = hash_mix(choice->seed ^ hash_mix(piece + 1));
    if (dice % 8 >= choice->eighths)
        return 0;
    return (dice >> 8) % 4 == 0 ? (dice >> 16) % (medium->now + 1) : NO_EVENT;
}

static size_t moment_of(const struct medium *medium, const struct choice *choice,
                        const struct unsettled *unit, uint64_t offset)
{
    bool chosen = unit->at == choice->chosen_at;
    switch (choice->pattern) {
    case PATTERN_EVERYTHING:
        return NO_EVENT;
    case PATTERN_ALL_BUT_ONE:
        return chosen ? 0 : NO_EVENT;
    case PATTERN_ONE_TORN:
        return chosen ? random_moment(medium, choice, unit->at + offset) : NO_EVENT;
    case PATTERN_ONLY_ONE:
        return chosen ? NO_EVENT : 0;
    case PATTERN_RECENT:
        return unit->newest >= choice->since ? NO_EVENT : 0;
    case PATTERN_ALL_BUT_ONE_PAGE:
        return unit->at / POOL_PAGE == choice->chosen_at / POOL_PAGE ? 0 : NO_EVENT;
    case PATTERN_PAGES:
        return random_moment(medium, choice, unit->at / POOL_PAGE);
    case PATTERN_UNITS:
        return random_moment(medium, choice, unit->at);
    case PATTERN_TORN:
        return random_moment(medium, choice, unit->at + offset);
    default:
        return 0;
    }
}

/* What the unit held just before `moment`. */
static const uint8_t *bytes_at_moment(const struct medium *medium, const struct unsettled *unit,
                                      size_t moment)
{
    size_t store = unit->newest;
    while (store != unit->settled && store >= moment)
        store = medium->earlier[store];
    return store == unit->settled ? medium->durable.bytes + unit->at : stored_bytes(medium, store);
}

static struct choice make_choice(const struct medium *medium, unsigned kind, uint64_t seed)
{
    if (kind != CHOICE_SEEDED || medium->unsettled.count == 0)
        return (struct choice){.pattern =
                                   kind == CHOICE_NOTHING ? PATTERN_NOTHING : PATTERN_EVERYTHING};
    static const unsigned densities[] = {1, 4, 4, 7, 7};
    uint64_t dice[5];
    for (size_t i = 0; i < COUNT_OF(dice); i++)
        dice[i] = hash_mix(seed + i + 1);
    size_t recent = medium->now - medium->last_barrier + 1;
    return (struct choice){
        .pattern = PATTERN_ALL_BUT_ONE + dice[0] % (PATTERN_COUNT - PATTERN_ALL_BUT_ONE),
        .seed = dice[1],
        .chosen_at = unsettled_at(medium, dice[2] % medium->unsettled.count)->at,
        .since = medium->last_barrier + (dice[3] % 2 ? 0 : (dice[3] >> 1) % recent),
        .eighths = densities[dice[4] % COUNT_OF(densities)],
    };
}

void medium_choose(const struct medium *medium, unsigned kind, uint64_t seed, struct image *image)
{
    struct choice choice = make_choice(medium, kind, seed);
    uint64_t size = medium->trace->unit;
    uint64_t piece = medium->trace->medium == POOL_FILE ? SECTOR : WORD;
    image->patches.count = 0;
    image->hash = medium->durable_hash + hash_mix(medium->durable.size);
    image->choice = pattern_names[choice.pattern];
    for (size_t i = 0; i < medium->unsettled.count; i++) {
        const struct unsettled *unit = unsettled_at(medium, i);
        uint8_t *patch = vec_append(&image->patches, 1, sizeof(unit->at) + size);
        REQUIRE(patch != NULL);
        uint8_t *bytes = mempcpy(patch, &unit->at, sizeof(unit->at));
        for (uint64_t offset = 0; offset < size; offset += piece) {
            size_t moment = moment_of(medium, &choice, unit, offset);
            memcpy(bytes + offset, bytes_at_moment(medium, unit, moment) + offset, piece);
        }
        image->hash += hash_change(medium, unit->at, bytes);
    }
}

static void apply_patches(const struct medium *medium, const struct image *image, uint8_t *bytes,
                          struct page_set *pages)
{
    uint64_t size = medium->trace->unit;
    const uint8_t *patches = image->patches.items;
    for (size_t next = 0; next < image->patches.count; next += sizeof(uint64_t) + size) {
        uint64_t at;
        memcpy(&at, patches + next, sizeof(at));
        memcpy(bytes + at, patches + next + sizeof(at), size);
        page_set_add(pages, at, size);
    }
}

void medium_paint(const struct medium *medium, const struct image *image, struct canvas *canvas)
{
    canvas_paint(canvas, &medium->durable);
    apply_patches(medium, image, canvas->bytes, &canvas->touched);
}

void medium_copy(const struct medium *medium, const struct image *image, struct shadow *shadow)
{
    shadow_copy(shadow, &medium->durable);
    apply_patches(medium, image, shadow->bytes, &shadow->used);
}

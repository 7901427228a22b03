#include "crash.h"

#include <malloc.h>
#include <search.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "medium.h"
#include "support.h"

#define FIRST_BOOT 1
#define JUNK 0xa5
#define DEPTHS 2 /* a crash of the workload, and a crash of the recovery from that */

struct crash_rig {
    enum pool_medium medium;
    uint64_t seed;
    uint64_t dice;
    struct pool_simulator base_simulator;
    bool base_captured;
    struct shadow base;
    struct shadow start; /* the base with junk in it, or an image whose recovery is to crash */
    struct shadow seen;
    struct canvas live;
    struct canvas crashed;
    struct medium media[DEPTHS];
    void *hashes; /* tsearch trees of numbers */
    void *verdicts;
    struct crash_totals totals;
    char logged[512]; /* the engine's first complaint about the current image */
};

/* One pass over a trace. */
struct walk {
    struct crash_rig *rig;
    const struct crash_workload *workload;
    const struct crash_plan *plan;
    struct error *why;
    unsigned depth;
    struct medium *medium;
    struct image image;
    unsigned begun[CRASH_THREADS];
    unsigned ended[CRASH_THREADS];
    unsigned durable[CRASH_THREADS];
    unsigned ended_at_begin[CRASH_THREADS][CRASH_THREADS];
    const struct crash_window *inherited; /* in a recovery, what the first crash allowed */
};

static bool walk_trace(struct walk *walk, const struct trace *trace);

static uint64_t roll(struct crash_rig *rig)
{
    return hash_mix(rig->seed ^ hash_mix(++rig->dice));
}

static int compare_numbers(const void *a, const void *b)
{
    return ((uintptr_t)a > (uintptr_t)b) - ((uintptr_t)a < (uintptr_t)b);
}

static bool first_sight(void **tree, uint64_t number)
{
    const void *key = (const void *)(uintptr_t)number;
    if (tfind(key, tree, compare_numbers))
        return false;
    REQUIRE(tsearch(key, tree, compare_numbers) != NULL);
    return true;
}

static void forget_numbers(void **tree)
{
    while (*tree)
        tdelete(*(void **)*tree, tree, compare_numbers);
}

static void keep_complaint(void *context, int priority, const char *line)
{
    struct crash_rig *rig = context;
    if (priority <= LOG_WARNING && rig->logged[0] == '\0')
        snprintf(rig->logged, sizeof(rig->logged), "; the log says: %s", line);
}

static struct crash_pool pool_on(struct crash_rig *rig, const struct canvas *canvas,
                                 const struct pool_simulator *simulator)
{
    rig->logged[0] = '\0';
    return (struct crash_pool){
        .path = canvas->path,
        .options.pool = {.simulator = simulator, .log = keep_complaint, .log_context = rig},
        .options.journal.manual = true,
    };
}

struct crash_rig *crash_rig_new(enum pool_medium medium, uint64_t seed)
{
    struct crash_rig *rig = calloc(1, sizeof(*rig));
    REQUIRE(rig != NULL && medium != POOL_MEMORY);
    /* Giving memory back after each image only to fault it in again would double their cost. */
    mallopt(M_MMAP_THRESHOLD, 16 * MIB);
    mallopt(M_TRIM_THRESHOLD, 64 * MIB);
    rig->medium = medium;
    rig->seed = seed;
    shadow_init(&rig->base);
    shadow_init(&rig->start);
    shadow_init(&rig->seen);
    canvas_init(&rig->live);
    canvas_init(&rig->crashed);
    rig->base_simulator = idle_simulator(&rig->live, medium, FIRST_BOOT);
    for (unsigned depth = 0; depth < DEPTHS; depth++)
        medium_init(&rig->media[depth]);
    return rig;
}

void crash_rig_free(struct crash_rig *rig)
{
    shadow_free(&rig->base);
    shadow_free(&rig->start);
    shadow_free(&rig->seen);
    canvas_free(&rig->live);
    canvas_free(&rig->crashed);
    for (unsigned depth = 0; depth < DEPTHS; depth++)
        medium_free(&rig->media[depth]);
    forget_numbers(&rig->hashes);
    free(rig);
}

struct crash_totals crash_totals(const struct crash_rig *rig)
{
    return rig->totals;
}

struct crash_pool crash_base(struct crash_rig *rig)
{
    canvas_clear(&rig->live);
    canvas_clear(&rig->crashed);
    rig->base_captured = false;
    struct crash_pool base = pool_on(rig, &rig->live, &rig->base_simulator);
    base.recipe = (struct pool_recipe){.size = POOL_SIZE_MIN, .seed = roll(rig) | 1};
    return base;
}

static void capture_base(struct crash_rig *rig)
{
    if (!rig->base_captured)
        canvas_capture(&rig->live, &rig->base);
    rig->base_captured = true;
}

struct crash_pool crash_copy(struct crash_rig *rig)
{
    capture_base(rig);
    canvas_paint(&rig->live, &rig->base);
    return pool_on(rig, &rig->live, &rig->base_simulator);
}

void crash_adopt_copy(struct crash_rig *rig)
{
    canvas_capture(&rig->live, &rig->base);
}

/* ---- Verifying images ---- */

static struct crash_window window_now(const struct walk *walk, bool killed)
{
    if (walk->inherited)
        return *walk->inherited;
    bool on_file = walk->rig->medium == POOL_FILE;
    struct crash_window window = {.torn_overwrites = on_file};
    memcpy(window.least, on_file && !killed ? walk->durable : walk->ended, sizeof(window.least));
    memcpy(window.most, walk->begun, sizeof(window.most));
    return window;
}

static void keep_image(const struct walk *walk, const char *path)
{
    medium_paint(walk->medium, &walk->image, &walk->rig->crashed);
    FILE *file = fopen(path, "we");
    REQUIRE(file != NULL);
    REQUIRE(fwrite(walk->rig->crashed.bytes, walk->medium->durable.size, 1, file) == 1);
    REQUIRE(fclose(file) == 0);
}

static bool violation(const struct walk *walk, const struct crash_window *window, bool killed,
                      const struct error *cause)
{
    const char *keep = getenv("ADAPT_CRASH_KEEP");
    if (keep && walk->plan->dropped == 0)
        keep_image(walk, keep);
    error_set(walk->why, -EIO,
              "%s%s. On %s with seed %llu, after a %s%s at event %zu that kept %s, with %u to %u "
              "steps done (%u to %u by the second thread) of: %s",
              cause->text, walk->rig->logged, pool_medium_name(walk->rig->medium),
              (unsigned long long)walk->rig->seed, killed ? "kill" : "power cut",
              walk->depth ? " in recovery" : "", walk->medium->now, walk->image.choice,
              window->least[0], window->most[0], window->least[1], window->most[1],
              walk->workload->name);
    return false;
}

static bool crash_the_recovery(struct walk *walk, const struct crash_window *window)
{
    struct crash_rig *rig = walk->rig;
    struct pool_simulator simulator = idle_simulator(&rig->live, rig->medium, FIRST_BOOT + 1);
    medium_copy(walk->medium, &walk->image, &rig->start);
    struct crash_run *run = recorder_start(&simulator, &rig->live, &rig->start, &rig->seen);
    struct crash_pool pool = pool_on(rig, &rig->live, &simulator);
    struct error cause = {""};
    int result = walk->workload->recover(walk->workload->context, &pool, &cause);
    struct trace trace = recorder_finish(run);

    struct walk inner = {.rig = rig,
                         .workload = walk->workload,
                         .plan = walk->plan,
                         .why = walk->why,
                         .depth = 1,
                         .inherited = window};
    bool sound = result < 0 ? violation(walk, window, false, &cause) : walk_trace(&inner, &trace);
    trace_free(&trace);
    return sound;
}

static void count_image(struct walk *walk, bool killed)
{
    struct crash_totals *totals = &walk->rig->totals;
    totals->images++;
    if (first_sight(&walk->rig->hashes, walk->image.hash + killed)) {
        totals->distinct++;
        totals->kills += killed;
        totals->in_recovery += walk->depth;
    }
}

/* Gives 1 for a sound image, 0 for one whose verdict is known already and -1 for a violation. */
static int try_image(struct walk *walk, unsigned choice, bool killed)
{
    struct crash_rig *rig = walk->rig;
    struct crash_window window = window_now(walk, killed);
    medium_choose(walk->medium, choice, roll(rig), &walk->image);
    /* `most` only rises, so the same bytes need a new verdict only once `least` has risen. */
    if (!first_sight(&rig->verdicts,
                     hash_bytes(window.least, sizeof(window.least), walk->image.hash + killed)))
        return 0;

    medium_paint(walk->medium, &walk->image, &rig->crashed);
    struct pool_simulator simulator =
        idle_simulator(&rig->crashed, rig->medium, (uint8_t)(FIRST_BOOT + walk->depth + !killed));
    struct crash_pool pool = pool_on(rig, &rig->crashed, &simulator);
    struct error cause = {""};
    if (walk->workload->verify(walk->workload->context, &pool, &window, &cause) < 0) {
        violation(walk, &window, killed, &cause);
        return -1;
    }
    count_image(walk, killed);

    unsigned every = walk->workload->recover ? walk->plan->recrash_every : 0;
    if (walk->depth == 0 && !killed && every != 0 && roll(rig) % every == 0)
        return crash_the_recovery(walk, &window) ? 1 : -1;
    return 1;
}

static bool cut_power(struct walk *walk)
{
    unsigned wanted = walk->plan->images_per_point;
    /* With little unsettled there are few images to be had, and the draws soon repeat. */
    for (unsigned made = 0, draws = 0; made < wanted && draws < 3 * wanted; draws++) {
        int result = try_image(walk, MIN(draws, CHOICE_SEEDED), false);
        if (result < 0)
            return false;
        made += (unsigned)result;
    }
    return true;
}

/* ---- Walking a trace ---- */

/*
 * Whatever can be lost between two barriers can still be lost just before the second. On `file`
 * barriers are far apart, and a step's end bounds what may be found more closely.
 */
static bool is_cut_point(const struct trace *trace, enum event_kind kind)
{
    return kind == EVENT_BARRIER || kind == EVENT_FINISH ||
           (trace->medium == POOL_FILE && (kind == EVENT_STEP_END || kind == EVENT_SYNC_END));
}

/* On `dax` a kill leaves the image in which everything survived, so it needs no points of its own.
 */
static bool is_kill_point(const struct trace *trace, enum event_kind kind)
{
    return trace->medium == POOL_FILE && (kind == EVENT_PAUSE || is_cut_point(trace, kind));
}

static void follow_steps(struct walk *walk, const struct event *event)
{
    unsigned *at_begin = walk->ended_at_begin[event->thread];
    if (event->kind == EVENT_STEP_BEGIN) {
        walk->begun[event->thread]++;
        memcpy(at_begin, walk->ended, sizeof(walk->ended));
    } else if (event->kind == EVENT_STEP_END || event->kind == EVENT_SYNC_END) {
        walk->ended[event->thread]++;
    }
    if (event->kind == EVENT_SYNC_END)
        for (unsigned thread = 0; thread < CRASH_THREADS; thread++)
            walk->durable[thread] = MAX(walk->durable[thread], at_begin[thread]);
}

/* Whether to use a point, of which the trace has `count`. */
static bool sampled(struct walk *walk, size_t count)
{
    unsigned steps = 0;
    for (unsigned thread = 0; thread < CRASH_THREADS; thread++)
        steps += walk->ended[thread];
    if (walk->depth == 0 && steps < walk->plan->skip_steps)
        return false;
    return walk->plan->points_max == 0 || roll(walk->rig) % count < walk->plan->points_max;
}

static bool walk_trace(struct walk *walk, const struct trace *trace)
{
    size_t cuts = 0;
    size_t kills = 0;
    for (size_t i = 0; i < trace->events.count; i++) {
        cuts += is_cut_point(trace, trace_event(trace, i)->kind);
        kills += is_kill_point(trace, trace_event(trace, i)->kind);
    }
    walk->medium = &walk->rig->media[walk->depth];
    medium_start(walk->medium, &walk->rig->start, trace);

    bool sound = true;
    for (size_t i = 0; sound && i < trace->events.count; i++) {
        const struct event *event = trace_event(trace, i);
        follow_steps(walk, event);
        if (is_kill_point(trace, event->kind) && sampled(walk, kills))
            sound = try_image(walk, CHOICE_EVERYTHING, true) >= 0;
        if (sound && is_cut_point(trace, event->kind) && sampled(walk, cuts)) {
            walk->rig->totals.points++;
            sound = cut_power(walk);
        }
        if (event->kind != EVENT_BARRIER || !(walk->plan->dropped >> event->value & 1))
            medium_apply(walk->medium, i);
    }
    vec_free(&walk->image.patches);
    return sound;
}

/* ---- Running a workload ---- */

static struct trace record(struct crash_rig *rig, const struct crash_workload *workload)
{
    struct pool_simulator simulator = idle_simulator(&rig->live, rig->medium, FIRST_BOOT);
    struct crash_run *run = recorder_start(&simulator, &rig->live, &rig->start, &rig->seen);
    struct crash_pool pool = pool_on(rig, &rig->live, &simulator);
    workload->run(workload->context, run, &pool);
    return recorder_finish(run);
}

/*
 * In a new pool, zeros that were lost on their way to the medium, or never written, would look
 * right. So the free pages that a rehearsal wrote to get junk, as they would hold in an aged pool.
 */
static void spoil_free_pages(struct crash_rig *rig, const struct trace *rehearsal)
{
    struct page_set written = rig->seen.used;
    FOR_EACH (const struct event, event, &rehearsal->events)
        if (event->kind == EVENT_FLUSH)
            page_set_add(&written, event->at, event->value);
    uint8_t junk[POOL_PAGE];
    memset(junk, JUNK, sizeof(junk));
    struct crash_pool pool = crash_copy(rig);
    pool.options.pool.inspect = true;
    struct store store;
    REQUIRE(store_open(&store, pool.path, &pool.options, NULL) == 0);
    struct journal_stats stats;
    journal_stats(store.journal, &stats);
    /* A live record may have borrowed space that the map calls free. */
    FOR_EACH_PAGE (at, &written, stats.was_clean ? pool_size(store.pool) : 0) {
        struct page_info page;
        REQUIRE(alloc_page_info(store.alloc, OFF(at), &page) == 0);
        if (page.kind == SPACE_FREE)
            shadow_store(&rig->start, at, junk, sizeof(junk));
    }
    store_drop(&store);
}

bool crash_explore(struct crash_rig *rig, const struct crash_workload *workload,
                   const struct crash_plan *plan, struct error *why)
{
    capture_base(rig);
    shadow_copy(&rig->start, &rig->base);
    struct trace trace = record(rig, workload);
    spoil_free_pages(rig, &trace);
    trace_free(&trace);
    trace = record(rig, workload);

    struct walk walk = {.rig = rig, .workload = workload, .plan = plan, .why = why};
    bool sound = walk_trace(&walk, &trace);
    trace_free(&trace);
    forget_numbers(&rig->verdicts);
    return sound;
}

void crash_expect_sound(struct crash_rig *rig, const struct crash_workload *workload,
                        const struct crash_plan *plan)
{
    struct error why;
    if (!crash_explore(rig, workload, plan, &why))
        fail_msg("%s", why.text);
}

unsigned crash_effort(unsigned usual, unsigned in_ci, unsigned in_long_run)
{
    if (test_is_long())
        return in_long_run;
    return test_is_ci() ? in_ci : usual;
}

uint64_t crash_seed(void)
{
    const char *seed = getenv("ADAPT_CRASH_SEED");
    return seed ? strtoull(seed, NULL, 10) : 1;
}

#include "script.h"

#include <pthread.h>
#include <stdlib.h>
#include <string.h>

#include "support.h"

/* Stamps are the start of a list's range plus the operation's index. */
#define SETUP_STAMPS 1000000
#define THREAD_STAMPS(thread) (2000000 + 1000000 * (uint64_t)(thread))
#define PROBE_STAMPS 9000000

/* Checks that cost as much as all the others are made on one image in so many. */
#define FULL_PROBE_EVERY 4
#define INSPECT_EVERY 9
#define DIFFERENCES_SHOWN 600 /* bytes of a message */

struct stage {
    struct crash_rig *rig;
    struct fs_options options;
    struct model model;
    unsigned refusals;
    unsigned probes;
};

struct player {
    struct play *play;
    unsigned thread;
    const struct op *ops;
    size_t count;
    struct op *effects; /* as driver_try gives them */
    struct error failure;
};

/* One script on one stage. */
struct play {
    struct stage *stage;
    const struct script *script;
    struct player players[CRASH_THREADS];
    struct model *states; /* for each pair of step counts, made when first needed */
    struct crash_run *run;
    struct driver driver;
};

static struct driver driver_on(const struct stage *stage, const struct crash_pool *pool)
{
    struct fs_options options = stage->options;
    options.store = pool->options;
    return driver_for(pool->path, &options);
}

static int op_failed(struct error *why, const char *when, const struct op *op, int result)
{
    char text[200] = "";
    op_describe(op, text, sizeof(text));
    return error_set(why, result, "%s, %sgives: %s", when, text, strerror(-result));
}

/* ---- The stage ---- */

struct stage *stage_new(enum pool_medium medium, uint64_t seed, const struct fs_options *options,
                        const struct op *setup)
{
    struct stage *stage = calloc(1, sizeof(*stage));
    REQUIRE(stage != NULL);
    stage->rig = crash_rig_new(medium, seed);
    if (options)
        stage->options = *options;
    model_init(&stage->model);

    struct crash_pool base = crash_base(stage->rig);
    struct driver driver = driver_on(stage, &base);
    struct error error;
    base.recipe.force = true;
    if (fs_create_pool(base.path, &base.recipe, &driver.options, &error) < 0 ||
        driver_open(&driver, &error) < 0)
        fail_msg("%s", error.text);
    for (size_t i = 0; i < op_count(setup); i++) {
        int result = model_apply(&stage->model, &setup[i], SETUP_STAMPS + i)
                         ? driver_apply(&driver, &setup[i], SETUP_STAMPS + i)
                         : -EINVAL;
        if (result < 0 && op_failed(&error, "in the set-up", &setup[i], result))
            fail_msg("%s", error.text);
    }
    assert_int_equal(fs_close(driver.fs), 0);
    model_apply(&stage->model, &(struct op)OP(REMOUNT), 0);
    return stage;
}

void stage_free(struct stage *stage)
{
    crash_rig_free(stage->rig);
    model_free(&stage->model);
    free(stage);
}

const struct model *stage_model(const struct stage *stage)
{
    return &stage->model;
}

struct driver stage_copy(struct stage *stage)
{
    struct crash_pool copy = crash_copy(stage->rig);
    return driver_on(stage, &copy);
}

struct crash_totals stage_totals(const struct stage *stage)
{
    return crash_totals(stage->rig);
}

unsigned stage_refusals(const struct stage *stage)
{
    return stage->refusals;
}

/* ---- The live run ---- */

static int take_step(struct player *player, struct model *model, size_t index)
{
    struct play *play = player->play;
    const struct op *op = &player->ops[index];
    uint64_t stamp = THREAD_STAMPS(player->thread) + index;
    /* What an operation needs can be missing only because an earlier one found no room. */
    bool allowed = model_allows(model, op);
    if (!allowed && !play->script->may_fill_up)
        return op_failed(&player->failure, "in the model", op, -EINVAL);

    crash_step_begin(play->run, player->thread);
    struct op *effect = &player->effects[index];
    *effect = (struct op){.kind = OP_END};
    int result = allowed ? driver_try(&play->driver, op, stamp, effect) : 0;
    if (op->kind == OP_SYNC || op->kind == OP_REMOUNT)
        crash_sync_end(play->run, player->thread);
    else
        crash_step_end(play->run, player->thread);

    model_apply(model, effect, stamp);
    if (allowed && result == 0 && effect->size != op->size)
        result = -ENOSPC; /* a short copy */
    bool frees = op->kind == OP_REMOVE || op->kind == OP_REMOVE_XATTR || op->kind == OP_TRUNCATE;
    if (result == -ENOSPC && play->script->may_fill_up && !frees) {
        __atomic_fetch_add(&play->stage->refusals, 1, __ATOMIC_RELAXED);
        return 0;
    }
    return result < 0 ? op_failed(&player->failure, "before any crash", op, result) : 0;
}

static void *play_thread(void *argument)
{
    struct player *player = argument;
    struct model model;
    model_copy(&model, &player->play->stage->model);
    for (size_t i = 0; i < player->count && take_step(player, &model, i) == 0; i++)
        continue;
    crash_interleave(player->play->run, false);
    model_free(&model);
    return NULL;
}

static void run_script(void *context, struct crash_run *run, const struct crash_pool *pool)
{
    struct play *play = context;
    struct error error;
    play->run = run;
    play->stage->refusals = 0;
    play->driver = driver_on(play->stage, pool);
    play->driver.options.store.journal = (struct journal_options){
        .commit_ms = play->script->commit_ms, .manual = play->script->commit_ms == 0};
    if (driver_open(&play->driver, &error) < 0)
        fail_msg("%s", error.text);

    pthread_t second;
    bool two = play->players[1].count != 0;
    crash_interleave(run, two);
    if (two)
        REQUIRE(pthread_create(&second, NULL, play_thread, &play->players[1]) == 0);
    play_thread(&play->players[0]);
    if (two)
        pthread_join(second, NULL);

    for (unsigned thread = 0; thread < CRASH_THREADS; thread++)
        if (play->players[thread].failure.text[0] != '\0')
            fail_msg("%s", play->players[thread].failure.text);
    if (play->script->finished)
        play->script->finished(play->script->context, play->driver.fs);
    fs_drop(play->driver.fs);
}

/* ---- Images ---- */

static size_t state_count(const struct play *play)
{
    return (play->players[0].count + 1) * (play->players[1].count + 1);
}

static const struct model *state_after(struct play *play, unsigned first, unsigned second)
{
    struct model *state = &play->states[first + second * (play->players[0].count + 1)];
    if (first == 0 && second == 0)
        return &play->stage->model;
    if (state->inodes.count != 0)
        return state;
    const struct player *player = &play->players[second != 0];
    unsigned index = (second != 0 ? second : first) - 1;
    model_copy(state, second != 0 ? state_after(play, first, index) : state_after(play, index, 0));
    REQUIRE(model_apply(state, &player->effects[index], THREAD_STAMPS(player->thread) + index));
    return state;
}

/* How far a thread has got: some whole steps, and perhaps a part of the next. */
struct progress {
    unsigned steps;
    struct op part;
};

static struct vec progress_allowed(const struct player *player, const struct crash_window *window)
{
    struct vec list = {0};
    for (unsigned steps = window->most[player->thread] + 1;
         steps-- > window->least[player->thread];) {
        struct progress progress = {.steps = steps};
        for (unsigned nth = 0; steps < window->most[player->thread] &&
                               op_part(&player->effects[steps], nth, &progress.part);
             nth++)
            PUSH(struct progress, &list, steps, progress.part);
        PUSH(struct progress, &list, .steps = steps);
    }
    return list;
}

/* Appends copies of the states that the window allows, the newest first. */
static void allowed_states(struct play *play, const struct crash_window *window, struct vec *states)
{
    struct vec firsts = progress_allowed(&play->players[0], window);
    struct vec seconds = progress_allowed(&play->players[1], window);
    FOR_EACH (struct progress, first, &firsts)
        FOR_EACH (struct progress, second, &seconds) {
            struct model *state = vec_append(states, sizeof(*state), 1);
            REQUIRE(state != NULL);
            model_copy(state, state_after(play, first->steps, second->steps));
            model_apply(state, &first->part, THREAD_STAMPS(0) + first->steps);
            model_apply(state, &second->part, THREAD_STAMPS(1) + second->steps);
        }
    vec_free(&firsts);
    vec_free(&seconds);
}

static const struct model *matching_state(struct fs *fs, const struct vec *states,
                                          const struct leeway *leeway, struct error *why)
{
    struct error difference;
    const struct model *state = states->items;
    for (size_t i = 0; i < states->count; i++)
        if (driver_compare(fs, &state[i], leeway, &difference) == 0)
            return &state[i];
    error_set(why, -EIO, "no allowed state matches; from the newest back");
    for (size_t i = 0; i < states->count; i++) {
        size_t used = strlen(why->text);
        if (driver_compare(fs, &state[i], leeway, &difference) < 0 && used < DIFFERENCES_SHOWN)
            snprintf(why->text + used, sizeof(why->text) - used, ", %.200s", difference.text);
    }
    return NULL;
}

/* Writes the path of a regular file into `path`, or leaves it naming nothing. */
static void pick_file(const struct model *model, uint64_t dice, char *path, size_t capacity)
{
    uint64_t directory = MODEL_ROOT;
    const struct model_entry *entries = model->entries.items;
    size_t count = model->entries.count;
    snprintf(path, capacity, "nothing");
    for (size_t i = 0, used = 0; i < 2 * count && used + FS_NAME_MAX + 2 < capacity; i++) {
        const struct model_entry *entry = &entries[(dice + i) % count];
        uint32_t mode = model_inode(model, entry->inode)->mode;
        if (entry->directory != directory || !(S_ISREG(mode) || S_ISDIR(mode)))
            continue;
        used += (size_t)sprintf(path + used, "%s%s", used ? "/" : "", entry->name);
        directory = entry->inode;
    }
}

/* New work shows whether the state that recovery built in DRAM agrees with the pool. */
static int probe(struct stage *stage, struct driver *driver, const struct model *state,
                 const struct leeway *leeway, struct error *why)
{
    char grown[2048];
    char removed[2048];
    stage->probes++;
    pick_file(state, hash_mix(stage->probes) >> 8, grown, sizeof(grown));
    pick_file(state, hash_mix(~stage->probes) >> 8, removed, sizeof(removed));
    const struct op *ops = OPS(REMOVE(STAGE_FILLER), OP(SETTLE), MKDIR("probe"),
                               CREATE("probe/new"), APPEND("probe/new", 5000), APPEND(grown, 300),
                               REMOVE(removed), CREATE("probe/gone"), REMOVE("probe/gone"));
    struct model model;
    model_copy(&model, state);
    int result = 0;
    for (size_t i = 0; result >= 0 && ops[i].kind != OP_END; i++)
        if (model_apply(&model, &ops[i], PROBE_STAMPS + i) &&
            (result = driver_apply(driver, &ops[i], PROBE_STAMPS + i)) < 0)
            op_failed(why, "after recovery", &ops[i], result);

    struct error cause;
    if (result >= 0 && stage->probes % FULL_PROBE_EVERY == 0 &&
        ((result = driver_compare(driver->fs, &model, leeway, &cause)) < 0 ||
         (result = driver_check(driver->fs, &cause)) < 0))
        error_set(why, result, "after new writes and deletes, %s", cause.text);
    model_free(&model);
    return result;
}

/* The pool must be sound as recovery leaves it, and again once the pending work is done. */
static int check_and_settle(struct fs *fs, struct error *why)
{
    int unlinked = driver_check(fs, why);
    TRY(unlinked);
    struct journal_stats before;
    struct journal_stats after;
    journal_stats(fs->store.journal, &before);
    int result = fs_settle(fs);
    if (result < 0)
        return error_set(why, result, "finishing pending work gives: %s", strerror(-result));
    journal_stats(fs->store.journal, &after);
    if (after.commits != before.commits)
        unlinked = driver_check(fs, why);
    return unlinked > 0 ? error_set(why, -EIO, "%d inodes without a name are never freed", unlinked)
                        : unlinked;
}

static int verify_open(struct play *play, struct driver *driver, const struct vec *states,
                       bool torn_overwrites, struct error *why)
{
    struct leeway leeway = {.overwrites = states->items,
                            .overwrite_count = torn_overwrites ? states->count : 0,
                            .directory_times = play->players[1].count != 0};
    const struct model *state = matching_state(driver->fs, states, &leeway, why);
    if (!state)
        return -EIO;
    if (driver->options.store.pool.inspect)
        return driver_check(driver->fs, why);
    TRY(check_and_settle(driver->fs, why));
    if (play->script->inspect)
        TRY(play->script->inspect(play->script->context, driver->fs, state, why));
    return probe(play->stage, driver, state, &leeway, why);
}

static int open_and_verify(struct play *play, const struct crash_pool *image,
                           const struct crash_window *window, bool inspect, struct error *why)
{
    struct driver driver = driver_on(play->stage, image);
    driver.options.store.pool.inspect = inspect;
    TRY(driver_open(&driver, why));
    struct vec states = {0};
    allowed_states(play, window, &states);
    int result = verify_open(play, &driver, &states, window->torn_overwrites, why);
    FOR_EACH (struct model, state, &states)
        model_free(state);
    vec_free(&states);
    fs_drop(driver.fs);
    return result;
}

static int verify_image(void *context, const struct crash_pool *image,
                        const struct crash_window *window, struct error *why)
{
    struct play *play = context;
    struct error cause;
    /* fsck.adaptfs -n and adapt-dump recover in private, which is other code. */
    if (play->stage->probes % INSPECT_EVERY == 0 &&
        open_and_verify(play, image, window, true, &cause) < 0)
        return error_set(why, -EIO, "opened for inspection, %s", cause.text);
    return open_and_verify(play, image, window, false, why);
}

static int recover_image(void *context, const struct crash_pool *image, struct error *why)
{
    struct play *play = context;
    struct driver driver = driver_on(play->stage, image);
    TRY(driver_open(&driver, why));
    int result = fs_settle(driver.fs);
    fs_drop(driver.fs);
    return result < 0 ? error_set(why, result, "pending work gives: %s", strerror(-result)) : 0;
}

bool stage_explore(struct stage *stage, const struct script *script, struct error *why)
{
    struct play play = {.stage = stage, .script = script};
    char name[700] = "";
    for (unsigned thread = 0; thread < CRASH_THREADS; thread++) {
        struct player *player = &play.players[thread];
        *player = (struct player){.play = &play, .thread = thread, .ops = script->ops[thread]};
        player->count = op_count(player->ops);
        player->effects = calloc(player->count + 1, sizeof(struct op));
        REQUIRE(player->effects != NULL);
        for (size_t i = 0; i < player->count; i++)
            op_describe(&player->ops[i], name, sizeof(name));
    }
    play.states = calloc(state_count(&play), sizeof(*play.states));
    REQUIRE(play.states != NULL);

    struct crash_workload workload = {name, &play, run_script, verify_image, recover_image};
    bool sound = crash_explore(stage->rig, &workload, &script->plan, why);

    for (size_t i = 0; i < state_count(&play); i++)
        model_free(&play.states[i]);
    free(play.states);
    for (unsigned thread = 0; thread < CRASH_THREADS; thread++)
        free(play.players[thread].effects);
    return sound;
}

void stage_expect_sound(struct stage *stage, const struct script *script)
{
    struct error why;
    if (!stage_explore(stage, script, &why))
        fail_msg("%s", why.text);
}

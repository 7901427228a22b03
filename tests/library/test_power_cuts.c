/* Power cuts during the library's work, on `dax` and on `file`. */
#include <pthread.h>

#include "bank.h"
#include "check.h"
#include "crash.h"
#include "world.h"

#define STEPS 8
#define DROPPED_KEYS 150

struct opened {
    struct fs *fs;
    adapt_pool *pool;
};

static struct fs_options options_for(const struct crash_pool *image)
{
    return (struct fs_options){.store = image->options, .graph = {.seed = 7, .bucket_limit = 4}};
}

static int open_image(const struct crash_pool *image, struct opened *opened, struct error *why)
{
    struct fs_options options = options_for(image);
    TRY(fs_open(image->path, &options, &opened->fs, why));
    return library_attach(opened->fs, NULL, &opened->pool, why);
}

static void drop(struct opened *opened)
{
    assert_ok(adapt_close(opened->pool));
    fs_drop(opened->fs);
}

static int recover(void *context, const struct crash_pool *image, struct error *why)
{
    (void)context;
    struct opened opened;
    TRY(open_image(image, &opened, why));
    drop(&opened);
    return 0;
}

/* ---- What the workloads share ---- */

struct play {
    const char *name;
    void (*prepare)(struct play *play, struct opened *opened);
    void (*act)(struct play *play, struct opened *opened);
    int (*judge)(struct play *play, struct opened *opened, const struct crash_window *window,
                 struct error *why);
    uint64_t seed;
    struct crash_run *run;

    struct world worlds[STEPS + 1]; /* after each step */
    struct bank bank;
    adapt_kv kv;
    adapt_node files[2], note;
    adapt_type type;
};

static void run_play(void *context, struct crash_run *run, const struct crash_pool *pool)
{
    struct play *play = context;
    struct opened opened;
    assert_ok(open_image(pool, &opened, NULL));
    play->run = run;
    play->act(play, &opened);
    drop(&opened);
}

static int use_afresh(adapt_txn *txn, void *context)
{
    (void)context;
    adapt_kv kv;
    TRY(adapt_kv_create(txn, "afterwards", 0600, &kv));
    TRY(adapt_kv_put(txn, &kv, adapt_text("key"), adapt_text("value")));
    return adapt_kv_drop(txn, "afterwards");
}

static int inspect(struct play *play, struct opened *opened, const struct crash_window *window,
                   struct error *why)
{
    struct report report = printing_report();
    EXPECT_RESULT(why, fs_settle(opened->fs), 0);
    TRY(play->judge(play, opened, window, why));
    EXPECT_RESULT(why, adapt_run(opened->pool, ADAPT_WRITE, use_afresh, NULL), 0);
    EXPECT_RESULT(why, check_fs(opened->fs, &report, NULL), 0);
    EXPECT(why, report.problems == 0);
    return 0;
}

static int verify(void *play, const struct crash_pool *image, const struct crash_window *window,
                  struct error *why)
{
    struct opened opened;
    TRY(open_image(image, &opened, why));
    int result = inspect(play, &opened, window, why);
    drop(&opened);
    return result;
}

static void explore_one(struct play *play, enum pool_medium medium)
{
    struct crash_rig *rig = crash_rig_new(medium, play->seed);
    struct crash_pool base = crash_base(rig);
    struct fs_options options = options_for(&base);
    struct opened opened;
    assert_ok(fs_create_pool(base.path, &base.recipe, &options, NULL));
    assert_ok(open_image(&base, &opened, NULL));
    play->prepare(play, &opened);
    assert_ok(adapt_close(opened.pool));
    assert_ok(fs_close(opened.fs));

    struct crash_workload workload = {play->name, play, run_play, verify, recover};
    struct crash_plan plan = {.images_per_point = crash_effort(4, 12, 24), .recrash_every = 16};
    crash_expect_sound(rig, &workload, &plan);
    assert_true(crash_totals(rig).distinct >= STEPS);
    crash_rig_free(rig);
}

static void explore(struct play *play)
{
    for (play->seed = 1; play->seed <= (test_is_long() ? 20 : 1); play->seed++) {
        explore_one(play, POOL_DAX);
        explore_one(play, POOL_FILE);
    }
}

/* A step that changes nothing, after which nothing earlier may be lost. */
static void sync_step(struct play *play, struct opened *opened)
{
    crash_step_begin(play->run, 0);
    assert_ok(adapt_sync(opened->pool));
    crash_sync_end(play->run, 0);
}

/* ---- Nested transactions over the graph and both front ends ---- */

static void prepare_world(struct play *play, struct opened *opened)
{
    uint64_t seed = play->seed;
    world_start(opened->pool, &play->worlds[0], 150);
    for (unsigned i = 0; i < 40; i++)
        world_transact(opened->pool, &play->worlds[0], &seed, &(struct world_counts){0});
}

static void change_world(struct play *play, struct opened *opened)
{
    uint64_t seed = ~play->seed;
    for (unsigned step = 1; step <= STEPS; step++) {
        play->worlds[step] = play->worlds[step - 1];
        if (step == STEPS / 2) {
            sync_step(play, opened);
            continue;
        }
        crash_step_begin(play->run, 0);
        world_transact(opened->pool, &play->worlds[step], &seed, &(struct world_counts){0});
        crash_step_end(play->run, 0);
    }
    assert_ok(journal_checkpoint(opened->fs->store.journal));
}

static int judge_world(struct play *play, struct opened *opened, const struct crash_window *window,
                       struct error *why)
{
    int result = DIFFERS;
    for (unsigned step = window->least[0]; step <= window->most[0] && result < 0; step++)
        result = world_compare(opened->pool, &play->worlds[step], why);
    return result;
}

static void nested_transactions_are_all_or_nothing(void **state)
{
    (void)state;
    explore(&(struct play){
        .name = "model", .prepare = prepare_world, .act = change_world, .judge = judge_world});
}

/* ---- Transfers from two threads ---- */

static void prepare_bank(struct play *play, struct opened *opened)
{
    assert_ok(adapt_run(opened->pool, ADAPT_WRITE, bank_open, &play->bank));
}

struct teller {
    struct play *play;
    adapt_pool *pool;
    unsigned number;
};

static void *make_transfers(void *context)
{
    const struct teller *teller = context;
    uint64_t seed = teller->play->seed << 32 | teller->number;
    for (unsigned step = 0; step < STEPS; step++) {
        struct transfer transfer = bank_draw(&teller->play->bank, teller->number, &seed);
        crash_step_begin(teller->play->run, teller->number);
        assert_ok(adapt_run(teller->pool, ADAPT_WRITE, bank_transfer, &transfer));
        crash_step_end(teller->play->run, teller->number);
    }
    return NULL;
}

static void transfer_in_two_threads(struct play *play, struct opened *opened)
{
    pthread_t thread;
    struct teller second = {play, opened->pool, 1};
    crash_interleave(play->run, true);
    assert_int_equal(pthread_create(&thread, NULL, make_transfers, &second), 0);
    make_transfers(&(struct teller){play, opened->pool, 0});
    pthread_join(thread, NULL);
    crash_interleave(play->run, false);
    assert_ok(journal_checkpoint(opened->fs->store.journal));
}

static int judge_bank(struct play *play, struct opened *opened, const struct crash_window *window,
                      struct error *why)
{
    struct audit_result audit = {.bank = &play->bank};
    EXPECT_RESULT(why, adapt_run(opened->pool, ADAPT_READ, bank_audit, &audit), 0);
    EXPECT(why, !audit.saw_wrong_total);
    for (unsigned i = 0; i < CRASH_THREADS; i++)
        EXPECT(why,
               window->least[i] <= audit.transfers[i] && audit.transfers[i] <= window->most[i]);
    return 0;
}

static void transfers_keep_their_total(void **state)
{
    (void)state;
    explore(&(struct play){.name = "transfers",
                           .prepare = prepare_bank,
                           .act = transfer_in_two_threads,
                           .judge = judge_bank});
}

/* ---- A transaction larger than a record, and a drop in many steps ---- */

/* Of sizes on both sides of that up to which bytes ride in the record. */
static adapt_bytes value_for(uint64_t key)
{
    static uint8_t bytes[512];
    for (size_t i = 0; i < sizeof(bytes); i++)
        bytes[i] = (uint8_t)hash_mix(key << 16 | i);
    return adapt_bytes_of(bytes, sizeof(bytes) - key * 7 % sizeof(bytes));
}

static int fill_store(adapt_txn *txn, void *context)
{
    struct play *play = context;
    TRY(adapt_kv_create(txn, "doomed", 0600, &play->kv));
    for (uint64_t key = 0; key < DROPPED_KEYS; key++)
        TRY(adapt_kv_put(txn, &play->kv, adapt_bytes_of(&key, 8), value_for(key)));
    return 0;
}

static int drop_store(adapt_txn *txn, void *context)
{
    (void)context;
    return adapt_kv_drop(txn, "doomed");
}

static void prepare_files(struct play *play, struct opened *opened)
{
    for (unsigned i = 0; i < 2; i++) {
        const struct fs_new file = {.mode = S_IFREG | 0666};
        assert_ok(fs_make(opened->fs, &(struct fs_caller){0}, FS_ROOT, i ? "b" : "a", &file, NULL));
        assert_ok(adapt_file_find(opened->pool, i ? "b" : "a", &play->files[i]));
    }
}

static void fill_and_drop(struct play *play, struct opened *opened)
{
    for (unsigned step = 0; step < 2; step++) {
        crash_step_begin(play->run, 0);
        assert_ok(adapt_run(opened->pool, ADAPT_WRITE | ADAPT_DURABLE,
                            step ? drop_store : fill_store, play));
        crash_sync_end(play->run, 0);
    }
    assert_ok(journal_checkpoint(opened->fs->store.journal));
}

static int count_keys(adapt_txn *txn, void *context)
{
    uint64_t count;
    adapt_kv kv;
    (void)context;
    TRY(adapt_kv_open(txn, "doomed", &kv));
    TRY(adapt_kv_count(txn, &kv, &count));
    for (uint64_t key = 0; key < count; key++) {
        adapt_bytes found, put = value_for(key);
        if (adapt_kv_get(txn, &kv, adapt_bytes_of(&key, 8), &found) < 0 || found.size != put.size ||
            memcmp(found.data, put.data, put.size) != 0)
            return ADAPT_DAMAGED;
    }
    return (int)count;
}

static int judge_store(struct play *play, struct opened *opened, const struct crash_window *window,
                       struct error *why)
{
    int keys = adapt_run(opened->pool, ADAPT_READ, count_keys, play);
    if (keys == DROPPED_KEYS)
        EXPECT(why, window->least[0] <= 1 && window->most[0] >= 1);
    else
        EXPECT(why, keys == ADAPT_NOT_FOUND && (window->least[0] == 0 || window->most[0] == 2));
    /* The catalog, the root, two files and the store: opening has finished any drop. */
    uint64_t snodes;
    TRY(TX_READ(opened->fs->store.journal, tx, snode_count(opened->fs->graph, tx, &snodes)));
    EXPECT(why, snodes == 4U + (keys == DROPPED_KEYS));
    return 0;
}

static void a_store_comes_and_goes_whole(void **state)
{
    (void)state;
    explore(&(struct play){.name = "fill and drop",
                           .prepare = prepare_files,
                           .act = fill_and_drop,
                           .judge = judge_store});
}

/* ---- Tags, and the file that takes them with it ---- */

static int add_tags(adapt_txn *txn, void *context)
{
    struct play *play = context;
    TRY(adapt_type_define(txn, "tag", &play->type));
    TRY(adapt_node_create(txn, play->files[0], 1, "note", 4, &play->note));
    TRY(adapt_tag_add(txn, play->files[0], play->type, play->note));
    TRY(adapt_tag_add(txn, play->files[0], play->type, play->files[1]));
    return adapt_tag_add(txn, play->files[1], play->type, play->files[0]);
}

static void tag_and_unlink(struct play *play, struct opened *opened)
{
    crash_step_begin(play->run, 0);
    assert_ok(adapt_run(opened->pool, ADAPT_WRITE, add_tags, play));
    crash_step_end(play->run, 0);
    assert_ok(journal_checkpoint(opened->fs->store.journal));
    crash_step_begin(play->run, 0);
    assert_ok(fs_unlink(opened->fs, FS_ROOT, "a"));
    crash_step_end(play->run, 0);
    assert_ok(fs_settle(opened->fs));
    assert_ok(journal_checkpoint(opened->fs->store.journal));
}

/* Gives the number of steps whose effect the pool shows. */
static int steps_shown(adapt_txn *txn, void *context)
{
    const struct play *play = context;
    adapt_edges *edges;
    adapt_edge edge;
    int tags = 0;
    TRY(adapt_edges_open(play->files[1], (adapt_type){0}, &edges));
    while (adapt_edges_next(txn, edges, &edge) > 0)
        tags++;
    adapt_edges_close(edges);
    bool has_file = adapt_snode_stat(txn, play->files[0], &(adapt_snode_info){0}) == 0;
    bool has_note = adapt_node_read(txn, play->note, 1, 0, NULL, 0) == 0;
    if (tags == 2 && has_file && has_note)
        return 1;
    return tags > 0 || has_note ? DIFFERS : has_file ? 0 : 2;
}

static int judge_tags(struct play *play, struct opened *opened, const struct crash_window *window,
                      struct error *why)
{
    int steps = adapt_run(opened->pool, ADAPT_READ, steps_shown, play);
    EXPECT(why, steps >= (int)window->least[0] && steps <= (int)window->most[0]);
    return 0;
}

static void tags_come_and_go_with_their_file(void **state)
{
    (void)state;
    explore(&(struct play){
        .name = "tags", .prepare = prepare_files, .act = tag_and_unlink, .judge = judge_tags});
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(nested_transactions_are_all_or_nothing),
        cmocka_unit_test(transfers_keep_their_total),
        cmocka_unit_test(a_store_comes_and_goes_whole),
        cmocka_unit_test(tags_come_and_go_with_their_file),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}

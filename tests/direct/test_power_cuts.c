/* Power cuts during a client's writes, their folding and their recovery, on `dax` and on `file`. */
#include <fcntl.h>

#include "check.h"
#include "crash.h"
#include "direct.h"
#include "support.h"

#define SPAN (64 * POOL_PAGE)
#define OLD_SIZE (24 * POOL_PAGE + 1000)
#define STEPS_MAX 24U
#define AT_END UINT64_MAX

static const struct fs_caller ROOT = {0};

enum action {
    DIRECT = 1,
    MOUNT, /* a write that takes the lease away */
    FOLD,
    SYNC,
    RELEASE,
};

struct step {
    enum action action;
    uint64_t offset, length;
};

struct contents {
    uint64_t size;
    uint8_t bytes[SPAN];
};

static struct {
    struct step steps[STEPS_MAX];
    unsigned count;
    uint64_t seed;
    snode_id file;
    struct contents after[STEPS_MAX + 1], seen;
} play;

struct opened {
    struct fs *fs;
    struct direct *direct;
};

static bool died_with_the_owner(void *context, uint64_t client)
{
    (void)context, (void)client;
    return false;
}

static int open_image(const struct crash_pool *image, struct opened *opened, struct error *why)
{
    TRY(fs_open(image->path, &(struct fs_options){.store = image->options}, &opened->fs, why));
    int result = direct_open(opened->fs, &(struct direct_host){.client_lives = died_with_the_owner},
                             &opened->direct, why);
    if (result < 0)
        fs_drop(opened->fs);
    return result;
}

static void drop(struct opened *opened)
{
    direct_close(opened->direct);
    fs_drop(opened->fs);
}

/* ---- The workload ---- */

static int call_owner(void *session, const struct direct_request *request,
                      struct direct_reply *reply)
{
    return direct_call(session, request, reply);
}

static void take_step(struct opened *opened, struct direct_file *file, const struct step *step,
                      const struct contents *after)
{
    uint64_t offset = step->offset == AT_END ? after->size - step->length : step->offset;
    struct iovec piece = {(void *)(after->bytes + offset), step->length};
    if (step->action == DIRECT || step->action == SYNC)
        assert_ok(direct_file_lease(file, LEASE_WRITE, NULL, NULL));
    switch (step->action) {
    case DIRECT:
        assert_ok(direct_file_let_grow(file, -1));
        assert_int_equal(direct_file_write(file, &offset, &piece, 1), step->length);
        break;
    case MOUNT:
        assert_ok(direct_enter(opened->direct, play.file, DIRECT_USE_WRITE));
        assert_ok(fs_write(opened->fs, &ROOT, play.file, offset, piece.iov_base, step->length, 0));
        direct_leave(opened->direct, play.file, DIRECT_USE_WRITE);
        break;
    case FOLD:
        direct_tend(opened->direct);
        break;
    case SYNC:
        assert_ok(direct_file_sync(file));
        break;
    case RELEASE:
        direct_file_release(file);
    }
}

static void run_steps(void *context, struct crash_run *run, const struct crash_pool *pool)
{
    static struct direct_file file;
    struct opened opened;
    struct direct_session *session;
    (void)context;
    assert_ok(open_image(pool, &opened, NULL));
    assert_ok(direct_session_begin(opened.direct, 1, &session));
    struct direct_port port = {.pool = opened.fs->store.pool,
                               .board = direct_board(opened.direct),
                               .context = session,
                               .call = call_owner};
    direct_file_init(&file, &port, play.file);
    for (unsigned i = 0; i < play.count; i++) {
        crash_step_begin(run, 0);
        take_step(&opened, &file, &play.steps[i], &play.after[i + 1]);
        (play.steps[i].action == SYNC ? crash_sync_end : crash_step_end)(run, 0);
    }
    direct_file_destroy(&file);
    direct_session_end(session);
    drop(&opened);
}

/* ---- Judging an image ---- */

static bool is_whole(const struct crash_window *window)
{
    for (unsigned step = window->least[0]; step <= window->most[0]; step++) {
        if (play.seen.size == play.after[step].size &&
            memcmp(play.seen.bytes, play.after[step].bytes, play.seen.size) == 0)
            return true;
    }
    return false;
}

/* The size is one that the file had, and every byte is one that its place held. */
static bool is_merely_torn(const struct crash_window *window)
{
    bool sized = false;
    for (unsigned step = window->least[0]; step <= window->most[0]; step++)
        sized |= play.seen.size == play.after[step].size;
    for (uint64_t at = 0; sized && at < play.seen.size; at++) {
        unsigned step = window->least[0];
        while (step <= window->most[0] &&
               (at >= play.after[step].size || play.after[step].bytes[at] != play.seen.bytes[at]))
            step++;
        if (step > window->most[0])
            return false;
    }
    return sized;
}

static int inspect(struct opened *opened, const struct crash_window *window, struct error *why)
{
    struct direct_counters counters;
    struct report report = printing_report();
    ssize_t size = fs_read(opened->fs, play.file, 0, play.seen.bytes, SPAN);
    if (size < 0)
        return error_set(why, (int)size, "the file cannot be read");
    play.seen.size = (uint64_t)size;
    if (!is_whole(window) && !(window->torn_overwrites && is_merely_torn(window)))
        return error_set(why, -EIO, "the file's %zd bytes are not those after %u to %u steps", size,
                         window->least[0], window->most[0]);
    direct_counters(opened->direct, &counters);
    if (counters.held || counters.bad_logs || direct_is_leased(opened->direct, play.file))
        return error_set(why, -EIO, "a lease was left, or its log was taken for invalid");
    if (fs_write(opened->fs, &ROOT, play.file, 100, play.seen.bytes, SPAN, 0) < 0 ||
        check_fs(opened->fs, &report, NULL) < 0 || report.problems)
        return error_set(why, -EIO, "the pool is not sound after a further write");
    return 0;
}

static int verify(void *context, const struct crash_pool *image, const struct crash_window *window,
                  struct error *why)
{
    struct opened opened;
    (void)context;
    TRY(open_image(image, &opened, why));
    int result = inspect(&opened, window, why);
    drop(&opened);
    return result;
}

static int recover(void *context, const struct crash_pool *image, struct error *why)
{
    struct opened opened;
    (void)context;
    TRY(open_image(image, &opened, why));
    drop(&opened);
    return 0;
}

static const struct crash_workload WORKLOAD = {"direct writes", NULL, run_steps, verify, recover};

/* ---- Plays ---- */

/* The file has written pages, then a hole, and unwritten pages from 40 to 48. */
static struct crash_rig *begin_play(enum pool_medium medium, uint64_t seed)
{
    struct crash_rig *rig = crash_rig_new(medium, seed);
    struct crash_pool base = crash_base(rig);
    struct fs_options options = {.store = base.options};
    struct fs *fs;
    struct fs_attr attr;
    play.seed = seed;
    play.count = 0;
    play.after[0] = (struct contents){.size = OLD_SIZE};
    chance_fill(&play.seed, play.after[0].bytes, OLD_SIZE);
    assert_ok(fs_create_pool(base.path, &base.recipe, &options, NULL));
    assert_ok(fs_open(base.path, &options, &fs, NULL));
    assert_ok(fs_make(fs, &ROOT, FS_ROOT, "file", &(struct fs_new){.mode = S_IFREG}, &attr));
    play.file = attr.inode;
    assert_ok(fs_write(fs, &ROOT, play.file, 0, play.after[0].bytes, OLD_SIZE, 0));
    assert_ok(fs_fallocate(fs, play.file, FALLOC_FL_KEEP_SIZE, 40 * POOL_PAGE, 8 * POOL_PAGE));
    assert_ok(fs_close(fs));
    return rig;
}

static void add_step(struct step step)
{
    struct contents *after = &play.after[play.count + 1];
    *after = play.after[play.count];
    play.steps[play.count++] = step;
    uint64_t offset = step.offset == AT_END ? after->size : step.offset;
    assert_in_range(offset + step.length, 0, SPAN);
    chance_fill(&play.seed, after->bytes + offset, step.length);
    after->size = MAX(after->size, step.length ? offset + step.length : 0);
}

static void explore(struct crash_rig *rig, unsigned points_max)
{
    struct crash_plan plan = {
        .images_per_point = crash_effort(4, 10, 24), .points_max = points_max, .recrash_every = 16};
    crash_expect_sound(rig, &WORKLOAD, &plan);
    assert_true(crash_totals(rig).distinct >= play.count);
    crash_rig_free(rig);
}

static void every_kind_of_write_is_whole_and_durable(void **state)
{
    static const struct step steps[] = {
        {MOUNT, 5100, 50},                       /* its record must not undo the next step */
        {DIRECT, 5000, 9000},                    /* a patch */
        {DIRECT, 6000, 300},                     /* another, over the first one's log */
        {DIRECT, AT_END, 100},                   /* into the last page */
        {DIRECT, AT_END, 2 * POOL_PAGE},         /* on into fresh pages */
        {DIRECT, 3000, 18 * POOL_PAGE},          /* a swap, over the patches */
        {DIRECT, 4 * POOL_PAGE, 17 * POOL_PAGE}, /* into the pages that it displaced */
        {DIRECT, 5 * POOL_PAGE, POOL_PAGE},      /* a patch on pages that only the log knows */
        {SYNC, 0, 0},
        {DIRECT, 41 * POOL_PAGE + 7, POOL_PAGE}, /* past a hole, into unwritten pages */
        {DIRECT, 30 * POOL_PAGE + 9, 50},        /* into the hole */
        {FOLD, 0, 0},
        {DIRECT, 100, 200},
        {MOUNT, 150, 100}, /* which the patch before it must not undo */
        {DIRECT, AT_END, 5000},
        {RELEASE, 0, 0},
    };
    struct crash_rig *rig = begin_play(crash_medium(state), crash_seed());
    for (size_t i = 0; i < COUNT_OF(steps); i++)
        add_step(steps[i]);
    explore(rig, 0);
}

static struct step draw_step(void)
{
    static const enum action actions[] = {MOUNT, FOLD, SYNC, RELEASE};
    static const uint64_t longest[] = {200, 3 * POOL_PAGE, 24 * POOL_PAGE};
    uint64_t *seed = &play.seed, choice = chance_below(seed, 16);
    struct step step = {.action = choice < COUNT_OF(actions) ? actions[choice] : DIRECT};
    if (step.action != DIRECT && step.action != MOUNT)
        return step;
    uint64_t size = play.after[play.count].size;
    step.length = 1 + chance_below(seed, longest[chance_below(seed, COUNT_OF(longest))]);
    uint64_t offset = chance_below(seed, 3) ? chance_below(seed, size + 9000) : size;
    step.offset = MIN(offset, SPAN - step.length);
    return step;
}

static void random_writes_are_whole_and_durable(void **state)
{
    for (unsigned round = 0; round < crash_effort(1, 4, 100); round++) {
        struct crash_rig *rig = begin_play(crash_medium(state), 1000 * crash_seed() + round);
        while (play.count < STEPS_MAX)
            add_step(draw_step());
        explore(rig, crash_effort(30, 60, 0));
    }
}

/* The simulator can tell: without any one kind of fence, it finds a torn or a lost write. */
static void each_kind_of_fence_is_needed(void **state)
{
    static const enum pool_point points[] = {POINT_NEW_DATA, POINT_RECORD, POINT_APPLIED};
    (void)state;
    struct crash_rig *rig = begin_play(POOL_DAX, 1);
    for (unsigned i = 0; i < 2; i++)
        add_step((struct step){DIRECT, AT_END, 5000});
    for (unsigned i = 0; i < 2; i++)
        add_step((struct step){DIRECT, 5000 * i, 4000});
    add_step((struct step){DIRECT, AT_END, 5000});
    for (size_t i = 0; i < COUNT_OF(points); i++) {
        struct error why;
        struct crash_plan plan = {
            .images_per_point = 24, .skip_steps = 1, .dropped = 1U << points[i]};
        assert_false(crash_explore(rig, &WORKLOAD, &plan, &why));
    }
    crash_rig_free(rig);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        ON_BOTH_MEDIA(every_kind_of_write_is_whole_and_durable),
        ON_BOTH_MEDIA(random_writes_are_whole_and_durable),
        cmocka_unit_test(each_kind_of_fence_is_needed),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}

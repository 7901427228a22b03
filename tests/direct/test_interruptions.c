/*
 * A client is interrupted after each store and fence of each kind of write. It dies there, or it
 * stands still while the file and all free space are used by others, and then goes on.
 */
#include <fcntl.h>

#include "direct_rig.h"

#define OLD_SIZE (40 * POOL_PAGE + 1000)
#define SPAN (100 * POOL_PAGE)

enum fate {
    KILLED,
    KILLED_WITH_OWNER,
    STOPPED,
    STOPPED_PAST_OWNER,
};

static const struct {
    uint64_t offset, length;
} WRITES[] = {
    {5000, 9000},                       /* a patch */
    {POOL_PAGE - 1, LOG_PATCH_MAX},     /* the largest, over the most pages */
    {3000, 30 * POOL_PAGE},             /* a swap */
    {OLD_SIZE, 100},                    /* into the last page */
    {OLD_SIZE + 50, 3 * POOL_PAGE},     /* past a gap, into fresh pages */
    {60 * POOL_PAGE + 7, 2 * POOL_PAGE} /* into unwritten pages */
};

static struct {
    struct owner owner;
    struct peer peer;
    snode_id file, filler;
    enum fate fate;
    unsigned events_left;
    jmp_buf death;
    bool interrupted;
    bool was_written;
    size_t sizes[2]; /* before the write, and after */
    uint8_t contents[2][SPAN];
    uint8_t other[SPAN], seen[MIB];
} scene;

static void expect_all_or_nothing(void)
{
    size_t size = owner_read(&scene.owner, scene.file, scene.seen, sizeof(scene.seen));
    scene.was_written = size == scene.sizes[1] && memcmp(scene.seen, scene.contents[1], size) == 0;
    assert_true(scene.was_written ||
                (size == scene.sizes[0] && memcmp(scene.seen, scene.contents[0], size) == 0));
}

/* Anything that has been freed too early ends up in this file, as zeros. */
static void take_all_free_space(void)
{
    struct fs *fs = scene.owner.fs;
    uint64_t size = 0;
    owner_free_bytes(&scene.owner);
    for (size_t length = MIB; length >= POOL_PAGE; length /= 16) {
        while (fs_write(fs, &(struct fs_caller){0}, scene.filler, size, NULL, length, 0) > 0)
            size += length;
    }
}

static void expect_filler_untouched(void)
{
    static const uint8_t zeros[MIB];
    ssize_t count;
    for (uint64_t at = 0; (count = fs_read(scene.owner.fs, scene.filler, at, scene.seen, MIB)) > 0;
         at += MIB)
        assert_true(memcmp(scene.seen, zeros, (size_t)count) == 0);
    owner_truncate(&scene.owner, scene.filler, 0);
}

static void interrupt(void)
{
    if (scene.events_left-- != 0)
        return;
    scene.interrupted = true;
    if (scene.fate == KILLED || scene.fate == KILLED_WITH_OWNER)
        longjmp(scene.death, 1);
    if (scene.fate == STOPPED_PAST_OWNER)
        owner_crash(&scene.owner);
    expect_all_or_nothing();
    /* In pieces that stay where they are, under the client's hands if they were left there. */
    for (uint64_t at = 0; at < SPAN; at += POOL_PAGE)
        owner_write(&scene.owner, scene.file, at, scene.other + at, POOL_PAGE);
    take_all_free_space();
}

static void after_store(void *context, pool_off at, uint64_t length)
{
    (void)context, (void)at, (void)length;
    interrupt();
}

static int at_fence(void *context, enum pool_point point)
{
    (void)context, (void)point;
    interrupt();
    return 0;
}

static void set_scene(uint64_t offset, uint64_t length)
{
    static const struct pool_simulator hooks = {.flush = after_store, .barrier = at_fence};
    uint64_t seed = offset;
    memset(scene.contents, 0, sizeof(scene.contents));
    chance_fill(&seed, scene.contents[0], OLD_SIZE);
    chance_fill(&seed, scene.other, SPAN);
    owner_write(&scene.owner, scene.file, 0, scene.contents[0], OLD_SIZE - 500);
    owner_fallocate(&scene.owner, scene.file, FALLOC_FL_KEEP_SIZE, 60 * POOL_PAGE, 8 * POOL_PAGE);

    /* Two acknowledged writes wait in the log. */
    peer_begin(&scene.peer, &scene.owner, scene.file);
    peer_lease(&scene.peer, LEASE_WRITE);
    assert_ok(peer_write(&scene.peer, DIRECT_APPEND, scene.contents[0] + OLD_SIZE - 500, 500));
    chance_fill(&seed, scene.contents[0] + 6000, 3000);
    assert_ok(peer_write(&scene.peer, 6000, scene.contents[0] + 6000, 3000));

    memcpy(scene.contents[1], scene.contents[0], SPAN);
    chance_fill(&seed, scene.contents[1] + offset, length);
    scene.sizes[0] = OLD_SIZE;
    scene.sizes[1] = MAX(OLD_SIZE, offset + length);
    scene.interrupted = false;
    scene.peer.port.pool->options.simulator = &hooks;
}

static void check_stopped(ssize_t result)
{
    /* A refused write is repeated through the mount, so it must not have happened as well. */
    if (scene.fate == STOPPED)
        assert_int_equal(result >= 0, scene.was_written);
    assert_true(result < 0 || scene.was_written);
    assert_int_equal(peer_write(&scene.peer, 0, "late", 4), -EAGAIN);
    assert_int_equal(owner_read(&scene.owner, scene.file, scene.seen, MIB), SPAN);
    assert_true(memcmp(scene.seen, scene.other, SPAN) == 0);
    expect_filler_untouched();
}

static void play(uint64_t offset, uint64_t length)
{
    set_scene(offset, length);
    if (setjmp(scene.death) == 0) {
        ssize_t result = peer_write(&scene.peer, offset, scene.contents[1] + offset, length);
        if (scene.interrupted)
            check_stopped(result);
        peer_kill(&scene.peer);
        return;
    }
    if (scene.fate == KILLED_WITH_OWNER) {
        /* The owner never hears of it. */
        scene.peer.owner_life = 0;
        peer_kill(&scene.peer);
        owner_crash(&scene.owner);
    } else {
        peer_kill(&scene.peer);
    }
    expect_all_or_nothing();
}

static void sweep(enum fate fate, enum pool_medium medium)
{
    owner_create(&scene.owner, medium, 32 * MIB);
    scene.file = owner_make(&scene.owner, "file");
    scene.filler = owner_make(&scene.owner, "filler");
    scene.fate = fate;
    uint64_t free_at_first = owner_free_bytes(&scene.owner);
    unsigned points = 0;
    for (size_t i = 0; i < COUNT_OF(WRITES); i++) {
        for (unsigned event = 0; event == 0 || scene.interrupted; event++) {
            scene.events_left = event;
            play(WRITES[i].offset, WRITES[i].length);
            points += scene.interrupted;
            owner_truncate(&scene.owner, scene.file, 0);
            assert_int_equal(owner_free_bytes(&scene.owner), free_at_first);
        }
    }
    assert_in_range(points, 4 * COUNT_OF(WRITES), 100);
    if (fate == STOPPED)
        assert_int_equal(owner_counters(&scene.owner).rescues, points);
    owner_finish(&scene.owner);
}

static void sweep_media(void **state)
{
    enum fate fate = (enum fate)(uintptr_t)*state;
    sweep(fate, POOL_MEMORY);
    if (test_is_long() || fate == KILLED_WITH_OWNER)
        sweep(fate, POOL_FILE);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        {"killed", sweep_media, NULL, NULL, (void *)KILLED},
        {"killed_with_the_owner", sweep_media, NULL, NULL, (void *)KILLED_WITH_OWNER},
        {"stopped", sweep_media, NULL, NULL, (void *)STOPPED},
        {"stopped_past_the_owner", sweep_media, NULL, NULL, (void *)STOPPED_PAST_OWNER},
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}

/* Clients and the mount take turns at random with one file, which must equal an array of bytes. */
#include <fcntl.h>
#include <stdlib.h>

#include "direct_rig.h"

#define SPAN (5 * MIB)

struct model {
    struct owner owner;
    struct peer peers[2];
    snode_id file;
    uint64_t seed;
    uint64_t size;
    uint8_t bytes[SPAN];
    uint8_t scratch[SPAN];
};

static uint64_t pick_length(struct model *model, uint64_t *offset)
{
    static const uint64_t longest[] = {100, 100, 9000, 9000, 9000, 100 * KIB, 600 * KIB};
    uint64_t *seed = &model->seed;
    uint64_t length = 1 + chance_below(seed, longest[chance_below(seed, COUNT_OF(longest))]);
    *offset = chance_below(seed, 3) ? chance_below(seed, model->size + 20000) : model->size;
    if (chance_below(seed, 2)) {
        *offset = round_down(*offset, POOL_PAGE);
        length = round_up(length, POOL_PAGE);
    }
    *offset = MIN(*offset, SPAN - length);
    return length;
}

static void note_write(struct model *model, uint64_t offset, uint64_t length)
{
    memcpy(model->bytes + offset, model->scratch, length);
    model->size = MAX(model->size, offset + length);
}

static void direct_write(struct model *model, struct peer *peer)
{
    uint64_t offset, length = pick_length(model, &offset);
    chance_fill(&model->seed, model->scratch, length);
    peer_lease(peer, LEASE_WRITE);
    assert_int_equal(
        peer_write(peer, offset == model->size ? DIRECT_APPEND : offset, model->scratch, length),
        length);
    note_write(model, offset, length);
}

/* A lease that has been ended must refuse, and one that has not must be right. */
static void direct_read(struct model *model, struct peer *peer, bool may_lease)
{
    uint64_t offset, length = pick_length(model, &offset);
    if (may_lease)
        peer_lease(peer, LEASE_READ);
    ssize_t count = peer_read(peer, offset, model->scratch, length);
    if (count == -EAGAIN && !may_lease)
        return;
    assert_int_equal(count, offset < model->size ? MIN(length, model->size - offset) : 0);
    assert_true(memcmp(model->scratch, model->bytes + offset, (size_t)count) == 0);
}

static void compare_whole(struct model *model)
{
    assert_int_equal(owner_read(&model->owner, model->file, model->scratch, SPAN), model->size);
    assert_true(memcmp(model->scratch, model->bytes, model->size) == 0);
}

static void use_the_mount(struct model *model)
{
    struct owner *owner = &model->owner;
    uint64_t offset, length = pick_length(model, &offset);
    switch (chance_below(&model->seed, 6)) {
    case 0:
        chance_fill(&model->seed, model->scratch, length);
        owner_write(owner, model->file, offset, model->scratch, length);
        note_write(model, offset, length);
        break;
    case 1:
        owner_truncate(owner, model->file, offset);
        memset(model->bytes + offset, 0, SPAN - offset);
        model->size = offset;
        break;
    case 2:
        owner_fallocate(owner, model->file, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, offset,
                        length);
        memset(model->bytes + offset, 0, length);
        break;
    case 3:
        owner_fallocate(owner, model->file, FALLOC_FL_KEEP_SIZE, offset, 4 * length);
        break;
    default:
        compare_whole(model);
    }
}

static void compare_attributes(struct model *model, struct peer *peer)
{
    struct direct_status status;
    struct fs_attr attr = owner_stat(&model->owner, model->file);
    assert_int_equal(attr.size, model->size);
    if (direct_file_status(&peer->file, &status) == 0) {
        assert_int_equal(status.size, attr.size);
        assert_int_equal(status.pages * 8, attr.blocks);
    }
}

static void restart(struct model *model, bool owner_too)
{
    if (owner_too)
        owner_crash(&model->owner);
    for (size_t i = 0; i < COUNT_OF(model->peers); i++) {
        if (owner_too)
            assert_int_equal(peer_write(&model->peers[i], 0, "late", 4), -EAGAIN);
        peer_kill(&model->peers[i]);
        peer_begin(&model->peers[i], &model->owner, model->file);
    }
    compare_whole(model);
}

static void run_model(enum pool_medium medium, uint64_t seed, unsigned steps)
{
    struct model *model = calloc(1, sizeof(*model));
    struct owner *owner = &model->owner;
    model->seed = seed;
    owner_create(owner, medium, 128 * MIB);
    model->file = owner_make(owner, "file");
    uint64_t free_at_first = owner_free_bytes(owner);
    peer_begin(&model->peers[0], owner, model->file);
    peer_begin(&model->peers[1], owner, model->file);

    for (unsigned step = 1, turn = 0; step <= steps * (test_is_long() ? 20 : 1); step++) {
        uint64_t choice = chance_below(&model->seed, 100);
        turn ^= choice == 0;
        if (choice < 60)
            direct_write(model, &model->peers[turn]);
        else if (choice < 85)
            direct_read(model, &model->peers[turn], true);
        else if (choice < 92)
            direct_read(model, &model->peers[!turn], choice == 85);
        else if (choice < 96)
            compare_attributes(model, &model->peers[turn]);
        else
            use_the_mount(model);
        if (step % 250 == 0)
            restart(model, step % 500 == 0);
    }
    owner_truncate(owner, model->file, 0);
    peer_kill(&model->peers[0]);
    peer_kill(&model->peers[1]);
    assert_int_equal(owner_free_bytes(owner), free_at_first);
    owner_finish(owner);
    free(model);
}

static void on_memory(void **state)
{
    (void)state;
    run_model(POOL_MEMORY, 1, 5000);
}

static void on_file(void **state)
{
    (void)state;
    run_model(POOL_FILE, 2, 1000);
}

static void steady_work_seldom_calls_the_owner(void **state)
{
    static uint8_t bytes[MIB];
    struct owner owner;
    struct peer peer;
    (void)state;
    owner_create(&owner, POOL_MEMORY, 128 * MIB);
    snode_id file = owner_make(&owner, "file");
    peer_begin(&peer, &owner, file);
    peer_lease(&peer, LEASE_WRITE);
    for (unsigned i = 0; i < 8192; i++)
        assert_int_equal(peer_write(&peer, DIRECT_APPEND, bytes, POOL_PAGE), POOL_PAGE);
    assert_in_range(peer.calls, 1, 30);

    uint64_t calls = peer.calls, seed = 1;
    for (unsigned i = 0; i < 5000; i++)
        assert_ok(peer_write(&peer, chance_below(&seed, 8192) * POOL_PAGE, bytes, POOL_PAGE));
    assert_int_equal(peer.calls, calls);
    for (unsigned i = 0; i < 100; i++)
        assert_ok(peer_write(&peer, chance_below(&seed, 32) * MIB, bytes, MIB));
    assert_in_range(peer.calls, calls, calls + 2);
    peer_kill(&peer);
    owner_finish(&owner);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(on_memory),
        cmocka_unit_test(on_file),
        cmocka_unit_test(steady_work_seldom_calls_the_owner),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}

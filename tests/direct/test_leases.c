/* Who gets a lease, what it keeps alive, and what a faulty client can and cannot spoil. */
#include <fcntl.h>

#include "direct_log.h"
#include "direct_rig.h"

static uint8_t bytes[MIB], seen[MIB];
static struct owner owner;
static struct peer peer;
static snode_id file;
static uint64_t free_at_first;

static int set_up(void **state)
{
    (void)state;
    chance_fill(&(uint64_t){1}, bytes, sizeof(bytes));
    owner_create(&owner, POOL_MEMORY, 32 * MIB);
    file = owner_make(&owner, "file");
    free_at_first = owner_free_bytes(&owner);
    peer_begin(&peer, &owner, file);
    return 0;
}

static int tear_down(void **state)
{
    (void)state;
    peer_kill(&peer);
    (void)!fs_unlink(owner.fs, FS_ROOT, "file");
    assert_in_range(owner_free_bytes(&owner), free_at_first, UINT64_MAX);
    assert_int_equal(owner_counters(&owner).held, 0);
    owner_finish(&owner);
    return 0;
}

static int read_meanwhile(void *context)
{
    (void)context;
    owner_read(&owner, file, seen, 1);
    return 0;
}

static void a_use_while_it_is_asked_for_spoils_a_write_lease(void **state)
{
    (void)state;
    assert_int_equal(direct_file_lease(&peer.file, LEASE_WRITE, read_meanwhile, NULL), -EAGAIN);
    assert_int_equal(peer_write(&peer, 0, bytes, 1), -EAGAIN);
    assert_false(direct_is_leased(owner.direct, file));

    assert_ok(direct_enter(owner.direct, file, DIRECT_USE_WRITE));
    assert_int_equal(direct_file_lease(&peer.file, LEASE_READ, NULL, NULL), -EAGAIN);
    direct_leave(owner.direct, file, DIRECT_USE_WRITE);
}

static void a_lease_grows_its_file_only_with_the_right_to(void **state)
{
    (void)state;
    assert_ok(direct_file_lease(&peer.file, LEASE_WRITE, NULL, NULL));
    assert_int_equal(peer_write(&peer, 0, bytes, 10), -EUSERS);
    assert_ok(direct_file_let_grow(&peer.file, -1));
    assert_int_equal(peer_write(&peer, 0, bytes, 10), 10);

    assert_ok(direct_end_growth(owner.direct, file));
    assert_int_equal(peer_write(&peer, DIRECT_APPEND, bytes, 1), -EUSERS);
    assert_int_equal(peer_write(&peer, 5, bytes, 6), -EUSERS);
    assert_int_equal(peer_write(&peer, 5, bytes, 5), 5);
    assert_int_equal(owner_stat(&owner, file).size, 10);

    assert_ok(direct_file_let_grow(&peer.file, -1));
    assert_int_equal(peer_write(&peer, DIRECT_APPEND, bytes, 1), 1);
    assert_int_equal(owner_counters(&owner).write_leases, 1);
}

static void ending_growth_under_a_write_ends_the_lease(void **state)
{
    (void)state;
    peer_lease(&peer, LEASE_WRITE);
    peer.file.log->control.gate |= GATE_BUSY;
    assert_ok(direct_end_growth(owner.direct, file));
    assert_false(direct_is_leased(owner.direct, file));
    assert_int_equal(direct_file_let_grow(&peer.file, -1), -EAGAIN);
}

static void files_whose_writes_have_side_effects_get_no_write_lease(void **state)
{
    static const uint32_t flags[] = {FS_FLAG_IMMUTABLE, FS_FLAG_APPEND, FS_FLAG_SECURE};
    (void)state;
    for (size_t i = 0; i < COUNT_OF(flags); i++) {
        assert_ok(fs_set_flags(owner.fs, file, flags[i]));
        assert_int_equal(direct_file_lease(&peer.file, LEASE_WRITE, NULL, NULL), -EPERM);
    }
    assert_ok(fs_set_flags(owner.fs, file, 0));
    struct fs_change change = {.set = FS_SET_MODE, .mode = S_ISUID | 0755};
    assert_ok(fs_setattr(owner.fs, &(struct fs_caller){0}, file, &change, NULL));
    assert_int_equal(direct_file_lease(&peer.file, LEASE_WRITE, NULL, NULL), -EPERM);
    peer_lease(&peer, LEASE_READ);
}

static void a_filling_pool_refuses_before_it_could_lose_a_write(void **state)
{
    uint64_t size = 0;
    (void)state;
    peer_lease(&peer, LEASE_WRITE);
    ssize_t result;
    while ((result = peer_write(&peer, size, bytes, 3 * POOL_PAGE)) > 0)
        size += 5 * POOL_PAGE;
    assert_int_equal(result, -ENOSPC);
    assert_in_range(size, 30 * MIB, 50 * MIB);
    assert_int_equal(owner_stat(&owner, file).size, size - 2 * POOL_PAGE);
}

static void a_pin_keeps_a_deleted_file_across_owners(void **state)
{
    struct direct_reply reply;
    (void)state;
    owner_write(&owner, file, 0, bytes, MIB);
    assert_ok(
        direct_call(peer.session, &(struct direct_request){DIRECT_PIN, file.v, 0, 0, 0}, &reply));
    assert_int_equal(direct_file_lease(&peer.file, LEASE_WRITE, NULL, NULL), -ETXTBSY);
    assert_ok(fs_unlink(owner.fs, FS_ROOT, "file"));
    owner_crash(&owner);
    assert_in_range(owner_free_bytes(&owner), 0, free_at_first - MIB);

    struct error error;
    struct pool_recipe anew = {.force = true};
    direct_close(owner.direct);
    assert_ok(fs_close(owner.fs));
    assert_int_equal(fs_create_pool(owner.path, &anew, NULL, &error), -EBUSY);
    assert_non_null(strstr(error.text, "direct client"));
    owner_open(&owner);
}

static uint64_t odd_number(uint64_t *seed)
{
    static const uint64_t near[] = {0,          SLOT_RESCUE,    SLOT_HELD,     SLOT_SPARE,
                                    SLOT_SPARE, DATA_PAGES_MAX, DATA_SIZE_MAX, MIB};
    uint64_t base = near[chance_below(seed, COUNT_OF(near))];
    return chance_below(seed, 8) ? base + chance_below(seed, 70) - 2 : chance(seed);
}

static struct log_record odd_record(uint64_t *seed, uint32_t number)
{
    struct log_record record = {.number = number,
                                .kind = (uint32_t)chance_below(seed, 4),
                                .first = chance_below(seed, 2) ? 3 : odd_number(seed),
                                .count = chance_below(seed, 2) ? 5 : odd_number(seed),
                                .slot = chance_below(seed, 2) ? SLOT_SPARE + 9 : odd_number(seed),
                                .size = chance_below(seed, 2) ? MIB : odd_number(seed),
                                .time = chance(seed)};
    record.bytes_checksum =
        hash_bytes(peer.file.log->patch_bytes, MIN(record.count, LOG_PATCH_MAX), peer.file.salt);
    record.checksum = record_checksum(&record, peer.file.salt) + (chance_below(seed, 10) == 0);
    return record;
}

static void write_odd_log(uint64_t *seed)
{
    struct lease_log *log = peer.file.log;
    uint32_t number = gate_records(log->control.gate), end = number + chance_below(seed, 3);
    for (; number < end; number++)
        log->records[number % LOG_RECORDS] = odd_record(seed, number);
    log->patch = odd_record(seed, end);
    log->control = (struct log_control){
        .gate = (chance_below(seed, 8) ? (uint64_t)end : chance(seed)) << GATE_RECORD_SHIFT |
                GATE_PATCHING | (chance_below(seed, 8) ? 0 : GATE_BUSY),
        .time = chance(seed),
        .written = {odd_number(seed), odd_number(seed)},
        .unwritten = {odd_number(seed), odd_number(seed)},
    };
}

static void nonsense_from_a_client_spoils_only_its_own_file(void **state)
{
    uint64_t seed = 1, bad_logs = 0;
    (void)state;
    snode_id bystander = owner_make(&owner, "bystander");
    owner_write(&owner, bystander, 0, bytes, MIB);
    for (unsigned round = 1; round <= (test_is_long() ? 5000 : 200); round++) {
        peer_lease(&peer, LEASE_WRITE);
        assert_ok(peer_write(&peer, 0, bytes, 20 * POOL_PAGE));
        write_odd_log(&seed);
        struct direct_reply reply;
        struct direct_request request = {(uint32_t)chance_below(&seed, DIRECT_OPERATIONS + 2),
                                         chance_below(&seed, 4) ? file.v : (uint32_t)chance(&seed),
                                         peer.file.lease, odd_number(&seed), odd_number(&seed)};
        (void)!direct_call(peer.session, &request, &reply);
        if (round % 20 == 0) {
            bad_logs += owner_counters(&owner).bad_logs;
            owner_crash(&owner);
        }
        owner_read(&owner, file, seen, MIB);
        peer_kill(&peer);
        direct_tend(owner.direct);
        owner_truncate(&owner, file, 0);
        peer_begin(&peer, &owner, file);
    }
    assert_true(bad_logs > 20);
    assert_int_equal(owner_read(&owner, bystander, seen, MIB), MIB);
    assert_true(memcmp(seen, bytes, MIB) == 0);
    assert_ok(fs_unlink(owner.fs, FS_ROOT, "bystander"));
}

static void the_layout_is_pinned(void **state)
{
    (void)state;
    assert_int_equal(offsetof(struct lease_state, file), 8);
    assert_int_equal(offsetof(struct lease_state, folded_pages), 16);
    assert_int_equal(offsetof(struct lease_state, log_at), 40);
    assert_int_equal(offsetof(struct lease_state, boot), 48);
    assert_int_equal(offsetof(struct log_control, unwritten), 32);
    assert_int_equal(offsetof(struct log_control, folded), 56);
    assert_int_equal(offsetof(struct lease_log, patch), 64);
    assert_int_equal(offsetof(struct lease_log, records), 4096);
    assert_int_equal(offsetof(struct lease_log, patch_bytes), 17 * 4096);
    assert_int_equal(SLOT_RESCUE + RESCUE_PAGES, 50);
    assert_int_equal(offsetof(struct log_record, first), 16);
    assert_int_equal(offsetof(struct log_record, size), 40);
    assert_int_equal(offsetof(struct log_record, bytes_checksum), 56);
}

#define WITH_A_CLIENT(test) cmocka_unit_test_setup_teardown(test, set_up, tear_down)

int main(void)
{
    const struct CMUnitTest tests[] = {
        WITH_A_CLIENT(a_use_while_it_is_asked_for_spoils_a_write_lease),
        WITH_A_CLIENT(a_lease_grows_its_file_only_with_the_right_to),
        WITH_A_CLIENT(ending_growth_under_a_write_ends_the_lease),
        WITH_A_CLIENT(files_whose_writes_have_side_effects_get_no_write_lease),
        WITH_A_CLIENT(a_filling_pool_refuses_before_it_could_lose_a_write),
        WITH_A_CLIENT(a_pin_keeps_a_deleted_file_across_owners),
        WITH_A_CLIENT(nonsense_from_a_client_spoils_only_its_own_file),
        cmocka_unit_test(the_layout_is_pinned),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}

/* Readers that take no lock see every write whole, while regions come and go under them. */
#include <pthread.h>
#include <stdlib.h>
#include <string.h>

#include "data_rig.h"

#define BLOCK (32 * KIB)
#define BLOCKS 8U

struct shared {
    struct rig rig;
    snode_id file;
    bool done;
    uint64_t reads;
    uint64_t faults;
};

/* Each block is one word over and over, whose low bits are the block's number. */
static void write_block(struct shared *shared, unsigned block, uint64_t version)
{
    static uint64_t words[BLOCK / 8];
    for (size_t i = 0; i < COUNT_OF(words); i++)
        words[i] = version * BLOCKS + block;
    assert_ok(file_write(&shared->rig, shared->file, block * BLOCK, words, BLOCK));
}

static void *read_blocks(void *argument)
{
    struct shared *shared = argument;
    struct rig *rig = &shared->rig;
    uint64_t *words = malloc(BLOCKS * BLOCK), newest[BLOCKS] = {0};
    while (!__atomic_load_n(&shared->done, __ATOMIC_RELAXED)) {
        bool right = TX_READ(rig->store.journal, tx,
                             data_read_into(rig->data, tx, shared->file, 0, words,
                                            BLOCKS * BLOCK)) == BLOCKS * BLOCK;
        for (unsigned block = 0; right && block < BLOCKS; block++) {
            const uint64_t *first = words + block * BLOCK / 8;
            right = *first % BLOCKS == block && *first >= newest[block] &&
                    memcmp(first, first + 1, BLOCK - 8) == 0;
            newest[block] = *first;
        }
        __atomic_fetch_add(&shared->faults, !right, __ATOMIC_RELAXED);
        __atomic_fetch_add(&shared->reads, 1, __ATOMIC_RELAXED);
    }
    free(words);
    return NULL;
}

static void race(uint64_t swap_bytes)
{
    struct shared shared = {.done = false};
    pthread_t readers[2];
    uint64_t seed = 1;
    rig_create(&shared.rig, POOL_MEMORY, 32 * MIB, (struct data_options){.swap_bytes = swap_bytes});
    shared.file = file_new(&shared.rig);
    for (unsigned block = BLOCKS; block-- > 0;)
        write_block(&shared, block, 0);
    for (size_t i = 0; i < COUNT_OF(readers); i++)
        pthread_create(&readers[i], NULL, read_blocks, &shared);

    for (uint64_t version = 1; version <= 1000; version++) {
        write_block(&shared, (unsigned)chance_below(&seed, BLOCKS), version);
        /* A pause now and then lets the file prove busy. */
        uint64_t enough = __atomic_load_n(&shared.reads, __ATOMIC_RELAXED) + 8;
        while (version % 25 == 0 && __atomic_load_n(&shared.reads, __ATOMIC_RELAXED) < enough)
            sched_yield();
    }
    __atomic_store_n(&shared.done, true, __ATOMIC_RELAXED);
    for (size_t i = 0; i < COUNT_OF(readers); i++)
        pthread_join(readers[i], NULL);
    assert_int_equal(shared.faults, 0);
    assert_true(rig_counters(&shared.rig).region_reads > 0);
    rig_finish(&shared.rig);
}

static void against_swaps(void **state)
{
    (void)state;
    race(BLOCK);
}

static void against_journaled_overwrites(void **state)
{
    (void)state;
    race(MIB);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(against_swaps),
        cmocka_unit_test(against_journaled_overwrites),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}

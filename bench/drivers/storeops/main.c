/*
 * storeops STORE FOLDER KEYS OPERATIONS SECONDS
 *
 * Fills a store to KEYS keys, the last OPERATIONS of them with one commit each, reads it, and
 * deletes from it. A phase of single commits ends early after SECONDS. Prints "name value" lines.
 */
#include <err.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "storeops.h"

#define SHORT_SCAN 100U

struct run {
    const struct contender *contender;
    void *store;
    uint64_t first, end; /* the numbers of the keys that it holds */
    uint64_t began;
};

static void pair_make(struct pair *pair, uint64_t number)
{
    uint64_t words[(VALUE_SIZE + 7) / 8];
    pair->key[0] = hash_mix(2 * number + 1);
    pair->key[1] = hash_mix(2 * number + 2);
    for (size_t i = 0; i < COUNT_OF(words); i++)
        words[i] = pair->key[0] * (2 * i + 1);
    memcpy(pair->value, words, VALUE_SIZE);
}

static void report(struct run *run, const char *name, uint64_t operations)
{
    printf("%s %.4f\n", name, (double)(monotonic_ns() - run->began) / 1000 / (double)operations);
    run->began = monotonic_ns();
}

/* Puts new keys, or deletes the oldest. Gives the number done within the time. */
static uint64_t change(struct run *run, uint64_t count, size_t batch, bool remove, double seconds)
{
    static struct pair pairs[BATCH];
    uint64_t *next = remove ? &run->first : &run->end;
    uint64_t done = 0;
    while (done < count) {
        size_t size = MIN(batch, count - done);
        for (size_t i = 0; i < size; i++)
            pair_make(&pairs[i], (*next)++);
        run->contender->write(run->store, pairs, size, remove);
        done += size;
        if (seconds > 0 && done % 64 == 0 && (double)(monotonic_ns() - run->began) > seconds * 1e9)
            break;
    }
    return done;
}

static void get_random(struct run *run, uint64_t count)
{
    for (uint64_t i = 0; i < count; i++) {
        uint64_t number = hash_mix(i + 1) % run->end;
        struct pair pair = {{hash_mix(2 * number + 1), hash_mix(2 * number + 2)}, {0}};
        run->contender->get(run->store, &pair);
        if (first_word(pair.value) != pair.key[0])
            errx(1, "key %lu has the wrong value", number);
    }
}

static uint64_t scan_random(struct run *run, uint64_t scans, size_t length)
{
    uint64_t visited = 0;
    for (uint64_t i = 0; i < scans; i++) {
        /* A value starts as its key does, so the differences add up to nothing. */
        struct pair from = {{scans == 1 ? 0 : hash_mix(~i), 0}, {0}};
        uint64_t sum = 0;
        visited += run->contender->scan(run->store, &from, length, &sum);
        if (sum != 0)
            errx(1, "a scan met a wrong value");
    }
    return visited;
}

static void measure(struct run *run, uint64_t keys, uint64_t operations, double seconds)
{
    run->began = monotonic_ns();
    report(run, "put_batch", change(run, keys - operations, BATCH, false, 0));
    report(run, "put", change(run, operations, 1, false, seconds));
    change(run, keys - run->end, BATCH, false, 0);
    printf("bytes %.1f\n", (double)run->contender->bytes(run->store) / (double)keys);

    run->began = monotonic_ns();
    get_random(run, operations);
    report(run, "get", operations);
    if (run->contender->scan) {
        report(run, "scan_short", scan_random(run, operations / 10, SHORT_SCAN));
        if (scan_random(run, 1, SIZE_MAX) != keys)
            errx(1, "a whole scan missed keys");
        report(run, "scan", keys);
    }
    report(run, "delete", change(run, operations, 1, true, seconds));
    report(run, "delete_batch", change(run, operations, BATCH, true, 0));
}

int main(int argc, char **argv)
{
    const struct contender *contenders[] = {&adapt_kv_contender, &adapt_btree_contender,
                                            &lmdb_contender, &leveldb_contender};
    struct run run = {0};
    for (size_t i = 0; i < COUNT_OF(contenders) && argc == 6; i++)
        if (strcmp(argv[1], contenders[i]->name) == 0)
            run.contender = contenders[i];
    uint64_t keys = run.contender ? strtoull(argv[3], NULL, 10) : 0;
    uint64_t operations = run.contender ? strtoull(argv[4], NULL, 10) : 0;
    if (operations < 10 || keys < 2 * operations)
        errx(2, "usage: storeops kv|btree|lmdb|leveldb FOLDER KEYS OPERATIONS SECONDS");
    run.store = run.contender->open(argv[2], keys);
    measure(&run, keys, operations, strtod(argv[5], NULL));
    run.contender->close(run.store);
    return 0;
}

#include "data_rig.h"

#include <stdlib.h>
#include <string.h>
#include <unistd.h>

static void open_layers(struct rig *rig)
{
    assert_ok(graph_open(&rig->store, NULL, &rig->graph, NULL));
    assert_ok(data_open(&rig->store, rig->graph, &rig->options, &rig->data));
}

static void close_layers(struct rig *rig)
{
    data_close(rig->data);
    graph_close(rig->graph);
}

void rig_create(struct rig *rig, enum pool_medium medium, uint64_t size,
                struct data_options options)
{
    rig->options = options;
    rig->path = scratch_store(&rig->store, medium, size, NULL);
    assert_ok(graph_format(&rig->store));
    open_layers(rig);
}

void rig_crash(struct rig *rig)
{
    close_layers(rig);
    store_drop(&rig->store);
    scratch_open(&rig->store, rig->path, NULL);
    open_layers(rig);
}

uint64_t rig_problems(struct rig *rig)
{
    struct report report = printing_report();
    struct audit *audit;
    assert_ok(journal_reclaim(rig->store.journal));
    assert_ok(audit_begin(rig->store.alloc, &report, &audit));
    assert_ok(graph_check(rig->graph, audit, &report));
    for (snode_id id = SNODE(0), next;
         TX_READ(rig->store.journal, tx, snode_next(rig->graph, tx, id, &next)) == 0; id = next)
        data_check_file(rig->data, next, audit, &report);
    audit_compare(audit);
    audit_end(audit);
    return report.problems;
}

void rig_finish(struct rig *rig)
{
    assert_int_equal(rig_problems(rig), 0);
    close_layers(rig);
    assert_ok(store_close(&rig->store));
    unlink(rig->path);
}

uint64_t rig_free_bytes(struct rig *rig)
{
    struct alloc_usage usage;
    assert_ok(journal_reclaim(rig->store.journal));
    alloc_usage(rig->store.alloc, &usage);
    return usage.free;
}

struct data_counters rig_counters(struct rig *rig)
{
    struct data_counters counters;
    data_counters(rig->data, &counters);
    return counters;
}

snode_id file_new(struct rig *rig)
{
    struct snode snode;
    struct snode_spec spec = {.kind = SNODE_INODE};
    assert_ok(TX_WRITE(rig->store.journal, tx, snode_create(rig->graph, tx, &spec, &snode)));
    return snode.id;
}

void file_delete(struct rig *rig, snode_id file)
{
    assert_int_equal(RIG_CHANGE(rig, tx, data_clear(rig->data, tx, file)), 0);
    assert_ok(TX_WRITE(rig->store.journal, tx, snode_delete(rig->graph, tx, file)));
}

int file_write(struct rig *rig, snode_id file, uint64_t offset, const void *from, size_t length)
{
    return RIG_CHANGE(rig, tx, data_write(rig->data, tx, file, offset, from, length));
}

int file_allocate(struct rig *rig, snode_id file, uint64_t offset, uint64_t end, bool keep_size)
{
    int result;
    do {
        uint64_t from = offset;
        result = TX_WRITE(rig->store.journal, tx,
                          data_allocate(rig->data, tx, file, from, end, keep_size, &offset));
    } while (result == DATA_AGAIN);
    return result;
}

struct data_info file_info(struct rig *rig, snode_id file)
{
    struct data_info info;
    assert_ok(TX_READ(rig->store.journal, tx, data_stat(rig->data, tx, file, &info)));
    return info;
}

size_t file_expect(struct rig *rig, snode_id file, uint64_t offset, const void *bytes,
                   size_t length)
{
    struct journal *journal = rig->store.journal;
    struct vec pieces = {0};
    rcu_enter();
    int count = TX_READ(journal, tx, data_read(rig->data, tx, file, offset, length, &pieces));
    bool same = count == (int)length;
    const uint8_t *expected = bytes;
    for (size_t i = 0; same && i < pieces.count; i++) {
        const struct iovec *piece = (const struct iovec *)pieces.items + i;
        same = memcmp(piece->iov_base, expected, piece->iov_len) == 0;
        expected += piece->iov_len;
    }
    rcu_leave();
    size_t piece_count = pieces.count;
    vec_free(&pieces);
    assert_true(same && expected == (const uint8_t *)bytes + length);

    uint8_t *copy = malloc(length + 1);
    count = TX_READ(journal, tx, data_read_into(rig->data, tx, file, offset, copy, length));
    same = count == (int)length && memcmp(copy, bytes, length) == 0;
    free(copy);
    assert_true(same);
    return piece_count;
}

static int count_run(void *context, const struct data_run *run)
{
    struct file_shape *shape = context;
    shape->runs++;
    if ((run->at.v - run->page * POOL_PAGE) % POOL_CHUNK == 0)
        shape->pages_in_phase += run->pages;
    return 0;
}

static int count_table(void *context, pool_off at, uint64_t size, unsigned level, bool root)
{
    (void)at, (void)size, (void)level, (void)root;
    ((struct file_shape *)context)->tables++;
    return 0;
}

struct file_shape file_shape(struct rig *rig, snode_id file)
{
    struct file_shape shape = {0};
    struct report report = printing_report();
    struct data_visitor visitor = {&shape, count_run, count_table};
    assert_ok(data_walk(rig->data, file, &visitor, &report));
    assert_int_equal(report.problems, 0);
    return shape;
}

#include "rig.h"

#include <unistd.h>

static const struct store_options manual = {.journal.manual = true};

void rig_start(struct rig *rig, enum pool_medium medium, uint64_t size,
               const struct graph_options *options)
{
    rig->options = options ? *options : (struct graph_options){0};
    rig->options.seed = 1;
    rig->path = scratch_store(&rig->store, medium, size, &manual);
    assert_ok(graph_format(&rig->store));
    assert_ok(graph_open(&rig->store, &rig->options, &rig->graph, NULL));
}

void rig_reopen(struct rig *rig)
{
    graph_close(rig->graph);
    store_drop(&rig->store);
    scratch_open(&rig->store, rig->path, &manual);
    rig->options.seed++;
    assert_ok(graph_open(&rig->store, &rig->options, &rig->graph, NULL));
}

uint64_t rig_problems(struct rig *rig, struct report *report)
{
    struct audit *audit;
    assert_ok(journal_checkpoint(rig->store.journal));
    assert_ok(audit_begin(rig->store.alloc, report, &audit));
    assert_ok(graph_check(rig->graph, audit, report));
    audit_compare(audit);
    audit_end(audit);
    return report->problems;
}

void rig_check(struct rig *rig)
{
    struct report report = printing_report();
    assert_int_equal(rig_problems(rig, &report), 0);
}

void rig_end(struct rig *rig)
{
    rig_check(rig);
    graph_close(rig->graph);
    assert_ok(store_close(&rig->store));
    unlink(rig->path);
}

uint64_t rig_used(struct rig *rig)
{
    uint64_t used = 0;
    assert_ok(journal_checkpoint(rig->store.journal));
    for (uint64_t at = 0; at < pool_size(rig->store.pool); at += POOL_PAGE) {
        struct page_info info;
        assert_ok(alloc_page_info(rig->store.alloc, OFF(at), &info));
        if (info.kind == SPACE_SLAB)
            used += (uint64_t)__builtin_popcountll(info.objects) * info.object_size;
        else if (info.kind != SPACE_FREE)
            used += POOL_PAGE;
    }
    return used;
}

snode_id rig_snode(struct rig *rig)
{
    struct snode snode;
    struct snode_spec spec = {.kind = SNODE_APPLICATION};
    assert_ok(WRITE(rig, snode_create(rig->graph, tx, &spec, &snode)));
    return snode.id;
}

node_id rig_node(struct rig *rig, snode_id owner, uint64_t size, const void *bytes)
{
    struct node node;
    struct node_spec spec = {.owner = owner, .size = size, .bytes = bytes};
    assert_ok(WRITE(rig, node_create(rig->graph, tx, &spec, &node)));
    return node.id;
}

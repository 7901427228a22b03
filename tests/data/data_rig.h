/* A store with a graph and the data layer, and its calls run to their end. */
#ifndef ADAPT_TEST_DATA_RIG_H
#define ADAPT_TEST_DATA_RIG_H

#include "data.h"
#include "support.h"

struct rig {
    const char *path;
    struct store store;
    struct graph *graph;
    struct data *data;
    struct data_options options;
};

void rig_create(struct rig *rig, enum pool_medium medium, uint64_t size,
                struct data_options options);
/* Leaves the pool as a killed process would, and opens it again. */
void rig_crash(struct rig *rig);
/* The number of problems that the checker finds. */
uint64_t rig_problems(struct rig *rig);
/* Expects the checker to find nothing, and removes the pool. */
void rig_finish(struct rig *rig);
uint64_t rig_free_bytes(struct rig *rig);
struct data_counters rig_counters(struct rig *rig);

/* Repeats a changing call while it gives DATA_AGAIN. */
#define RIG_CHANGE(rig, tx, call)                                                                  \
    __extension__({                                                                                \
        int rig_result_;                                                                           \
        do                                                                                         \
            rig_result_ = TX_WRITE((rig)->store.journal, tx, call);                                \
        while (rig_result_ == DATA_AGAIN);                                                         \
        rig_result_;                                                                               \
    })

snode_id file_new(struct rig *rig);
void file_delete(struct rig *rig, snode_id file);
int file_write(struct rig *rig, snode_id file, uint64_t offset, const void *from, size_t length);
int file_allocate(struct rig *rig, snode_id file, uint64_t offset, uint64_t end, bool keep_size);
struct data_info file_info(struct rig *rig, snode_id file);
/* Expects both ways of reading to give these bytes, and returns the count of pieces. */
size_t file_expect(struct rig *rig, snode_id file, uint64_t offset, const void *bytes,
                   size_t length);

struct file_shape {
    uint64_t runs;
    uint64_t tables;
    uint64_t pages_in_phase; /* as far into a chunk of the pool as into one of the file */
};
struct file_shape file_shape(struct rig *rig, snode_id file);

#endif

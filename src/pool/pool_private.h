/* What the files of the pool layer share. */
#ifndef ADAPT_POOL_PRIVATE_H
#define ADAPT_POOL_PRIVATE_H

#include <pthread.h>

#include "pool.h"

#define FENCE_COUNTERS 16
#define PATCHES_MAX 256

struct pool_private {
    char *path;
    char name[512]; /* the path, escaped for messages */
    bool is_device;
    bool made_here; /* by pool_create, and not yet published */
    bool map_sync;
    bool faults_read_one_page;
    bool attached;     /* by a client */
    uint64_t identity; /* of an attached pool's file */
    uint64_t capacity; /* the size of the file or device */
    uint64_t mapped;
    uint8_t *copied; /* inspecting at a large alignment: which units have been copied to DRAM */

    pthread_t prefaulter;
    bool prefaulting;
    bool stop_prefaulting;
    uint64_t prefaulted;

    uint8_t *patches[PATCHES_MAX]; /* addresses where a stand-in replaces a lost page */
    uint64_t last_lost;            /* the offset last logged, plus one */
    uint64_t syncs;
    struct {
        uint64_t count;
        uint64_t padding[7];
    } fences[FENCE_COUNTERS];
};

/* open.c */
int pool_new(const char *path, const struct pool_options *options, struct pool **out,
             struct error *error);

/* file.c */
int pool_file_open(struct pool *pool, struct error *error);
int pool_file_create(struct pool *pool, struct error *error);
int pool_file_allocate(struct pool *pool, uint64_t size, const struct pool_recipe *recipe,
                       struct error *error);
int pool_file_sync_name(const struct pool *pool);
bool pool_file_is_blank(const struct pool *pool);

/* map.c */
int pool_map(struct pool *pool, uint64_t size, struct error *error);
int pool_map_range(const struct pool *pool, uint8_t *view, uint64_t at, uint64_t length);
void pool_unmap(struct pool *pool);
bool pool_gather_huge_page(const struct pool *pool, uint64_t at);
void pool_prefault_start(struct pool *pool);
void pool_prefault_stop(struct pool *pool);

/* resident.c */
void pool_advise_opening(const struct pool *pool);

/* super.c */
int pool_super_read(struct pool *pool, struct error *error);
int pool_super_settle(struct pool *pool);
bool pool_super_present(const struct pool *pool);
int pool_super_init(struct pool *pool, uint64_t size, const struct pool_recipe *recipe);

#endif

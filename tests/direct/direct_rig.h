/* A pool's owner and its direct clients in one process, with no mount and no background thread. */
#ifndef ADAPT_TEST_DIRECT_RIG_H
#define ADAPT_TEST_DIRECT_RIG_H

#include "direct.h"
#include "support.h"

struct owner {
    const char *path;
    struct fs *fs;
    struct direct *direct;
    unsigned life; /* counts its openings */
};

void owner_create(struct owner *owner, enum pool_medium medium, uint64_t size);
void owner_open(struct owner *owner);
/* Leaves the pool as a killed process would, has the checker look at it, and opens it again. */
void owner_crash(struct owner *owner);
/* Closes the pool, expects the checker to find nothing, and removes it. */
void owner_finish(struct owner *owner);
uint64_t owner_free_bytes(struct owner *owner);
struct direct_counters owner_counters(struct owner *owner);

/* These use a file as the kernel would, making leases give way. */
snode_id owner_make(struct owner *owner, const char *name);
void owner_write(struct owner *owner, snode_id file, uint64_t offset, const void *from,
                 size_t length);
size_t owner_read(struct owner *owner, snode_id file, void *out, size_t capacity);
void owner_truncate(struct owner *owner, snode_id file, uint64_t size);
void owner_fallocate(struct owner *owner, snode_id file, int mode, uint64_t offset,
                     uint64_t length);
struct fs_attr owner_stat(struct owner *owner, snode_id file);

/* It has a mapping and a lock of its own, as another process would. */
struct peer {
    struct owner *owner;
    unsigned owner_life;
    struct direct_session *session;
    struct direct_port port;
    struct direct_file file;
    uint64_t calls;
};

void peer_begin(struct peer *peer, struct owner *owner, snode_id file);
/* Ends it as death would: with no word to the owner but the end of its session. */
void peer_kill(struct peer *peer);
ssize_t peer_write(struct peer *peer, uint64_t offset, const void *from, size_t length);
ssize_t peer_read(struct peer *peer, uint64_t offset, void *out, size_t length);
void peer_lease(struct peer *peer, enum lease_kind kind);

#endif

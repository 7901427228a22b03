/* What the files of the client layer share. */
#ifndef ADAPT_CLIENT_PRIVATE_H
#define ADAPT_CLIENT_PRIVATE_H

#include "adapt/file.h"
#include "client.h"

/* Opens `client->view`. Without one, look-ups are left to the kernel. */
void view_open(struct client *client, int keys_fd);
void view_close(struct client *client);

struct adapt_mount {
    dev_t device;
    struct client *client; /* NULL without direct access */
};

/* Leases that keep being ended cost more than they save, so they are asked for ever more rarely. */
struct backoff {
    unsigned calls_left; /* before the next try; atomic, as are the others */
    unsigned penalty;
    unsigned served; /* since the last try */
};

struct region {
    uint8_t *base;
    uint64_t reserved; /* addresses from `base` on */
    uint64_t size;
    uint64_t pin;       /* the lease, or 0 for a mapping of the mount */
    struct vec extents; /* struct direct_extent */
};

struct adapt_file {
    struct client *client; /* may be NULL */
    int fd;
    bool readable, writable;
    struct backoff reads, writes;
    pthread_mutex_t mutex; /* guards the next two, for writes through the mount */
    int status_flags;
    bool outgrew_kernel; /* perhaps, since the kernel was last made to ask for the size */
    struct region region;
    struct direct_file direct;
};

#endif

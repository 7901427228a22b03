/* One request from the kernel, from the read that brought it to the reply. */
#ifndef ADAPT_REQUEST_H
#define ADAPT_REQUEST_H

#define FUSE_USE_VERSION 312
#include <fuse_lowlevel.h>

#include "daemon_state.h"

/* The most data in one READ or WRITE, and the room for any request with its headers. */
#define REQUEST_DATA_MAX MIB
#define REQUEST_SIZE_MAX (REQUEST_DATA_MAX + 4 * KIB)

struct worker;

struct request {
    struct daemon *daemon;
    struct worker *worker;
    struct meter *meter;
    int fd; /* that it came from, and that the reply must go to */
    void *bytes;
    size_t length;

    /* Filled in by shim_receive. */
    uint32_t opcode;  /* as the kernel sent it */
    bool drops_setid; /* a write, truncation or chown that must clear setuid and setgid */
};

static inline struct daemon *daemon_of(fuse_req_t req)
{
    return fuse_req_userdata(req);
}

static inline struct request *request_of(fuse_req_t req)
{
    return pthread_getspecific(daemon_of(req)->request_key);
}

/* REQUEST_DATA_MAX bytes that start on a page, free for any request that brings no data. */
static inline void *request_scratch(const struct request *request)
{
    return (char *)request->bytes + (POOL_PAGE - (uintptr_t)request->bytes % POOL_PAGE);
}

/* A file handle can name any number. One too large for an inode becomes 0, which names none. */
static inline snode_id inode_of(fuse_ino_t number)
{
    return SNODE(number >> SNODE_BITS ? 0 : (uint32_t)number);
}

/* Counts the request and has its handler answer it. Gives the time at which that was done. */
uint64_t request_serve(struct request *request, uint64_t received_ns);

/*
 * For a handler that may wait for long, or for another request: has another worker listen. False
 * if all the others are busy.
 */
bool worker_will_block(struct worker *worker);

/* ---- shim.c: what libfuse 3.14 lacks ---- */

int shim_install(struct daemon *daemon);
/* Notes what libfuse would hide, and disguises TMPFILE as CREATE and STATX as GETATTR. */
void shim_receive(struct request *request);
bool shim_is_tmpfile(const struct request *request);
bool shim_is_statx(const struct request *request);
void shim_negotiate(struct fuse_conn_info *connection);
void shim_reply_statx(fuse_req_t req, const struct fs_attr *attr, double timeout);
/* Fails a request that libfuse has not been shown. */
void shim_refuse(const struct request *request, int code);

#endif

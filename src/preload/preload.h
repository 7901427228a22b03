/*
 * What adapt-run shares with the library that it preloads.
 *
 * The library stands in for libc's calls on descriptors and paths. It only counts at first; a file
 * that proves busy gets a lease, and its reads and writes then stay inside the process.
 *
 * Invariants
 *  P1. Descriptors are the kernel's own, and so are their offsets and flags. Whatever the library
 *      does not see therefore still works.
 *  P2. A call is either answered as the kernel would answer it, or passed on unchanged.
 *  P3. A child of fork starts from nothing, and a child of vfork changes nothing that its parent
 *      relies on.
 *  P4. No file grows directly through a readable description that another process may hold.
 *
 * Locking, in order: the library's mutex, its lock on the views of mounts, the client's locks. A
 * thread that is inside the library passes every call on, be it the engine's or a signal handler's.
 */
#ifndef ADAPT_PRELOAD_H
#define ADAPT_PRELOAD_H

#include <stdint.h>

#define PRELOAD_SHIM "libadapt-run-shim.so"
#define PRELOAD_ENGINE "libadapt-run-engine.so"

/* Set to 1: take leases at once. */
#define PRELOAD_EAGER_VARIABLE "ADAPT_RUN_EAGER"
/* The path of a file that holds a `struct tally`, which all processes add to. */
#define PRELOAD_TALLY_VARIABLE "ADAPT_RUN_TALLY"

enum tally_kind {
    TALLY_READ,
    TALLY_WRITE,
    TALLY_STAT,
    TALLY_KINDS
};

/* Which way a call went: direct, or through the kernel for one of the other reasons. */
enum route {
    ROUTE_DIRECT,
    ROUTE_NOT_BUSY,
    ROUTE_CONTESTED,
    ROUTE_NO_ACCESS,
    ROUTE_NOT_OFFERED,
    ROUTE_SPECIAL_FILE,
    ROUTE_MAPPED,
    ROUTE_SHARED,
    ROUTE_NO_ROOM,
    ROUTE_UNUSUAL,
    ROUTES
};

#define TALLY_MAGIC 0x32796c6c61546461U

struct tally {
    uint64_t magic;
    uint64_t calls[TALLY_KINDS][ROUTES];
    uint64_t bytes[TALLY_KINDS][ROUTES];
};

#endif

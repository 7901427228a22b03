/*
 * Which threads have lately read a file or appended to it through the kernel.
 *
 * The kernel puts an append into its cache at the size that it remembers, before the daemon hears
 * of it. If a client has grown the file, a reader could find those bytes in the wrong place until
 * appends.c has dropped them. So a file that other processes follow or append to grows only
 * through the kernel.
 *
 * Locking: none. Racing threads may replace each other's notes, which their next requests renew.
 */
#ifndef ADAPT_VISITORS_H
#define ADAPT_VISITORS_H

#include <sys/types.h>

#include "fs.h"

#define VISITOR_SETS 512U
#define VISITOR_WAYS 8U

/* All zeros is an empty table. */
struct visitors {
    uint64_t notes[VISITOR_SETS][VISITOR_WAYS];
};

void visitors_note(struct visitors *visitors, snode_id inode, pid_t thread);
/* Whether one of the file's recent visitors is not a living thread of this process. */
bool visitors_include_others(const struct visitors *visitors, const struct fs_attr *file,
                             pid_t process);

#endif

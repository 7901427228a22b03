/*
 * Who may have a file open. A client grows a file only while nobody else has, because the kernel
 * maps, splices and appends by the size that it remembers.
 *
 * The daemon gets no OPEN, but the kernel counts a file's open descriptions. It counts one only
 * after it has looked the file up and checked its mode, so a thread that has just been given the
 * file's attributes is a visitor: it may be opening the file, and not be counted yet.
 *
 * Locking: none. A note is one atomic word.
 */
#ifndef ADAPT_VISITORS_H
#define ADAPT_VISITORS_H

#include <sys/types.h>

#include "fs.h"

#define VISITOR_SETS 128U
#define VISITOR_WAYS 8U

/* Each thread's last visit. All zeros is an empty table. */
struct visitors {
    uint64_t notes[VISITOR_SETS][VISITOR_WAYS];
};

void visitors_note(struct visitors *visitors, snode_id inode, pid_t thread);
/* Whether a thread other than `except` may be opening the file. May wait for requests. */
bool visitors_may_be_opening(struct visitors *visitors, snode_id inode, pid_t except);

/*
 * Whether `fd` is of the file's only open description; a mapping keeps one open. False in any
 * doubt. Sends no request. SIGIO must be ignored.
 */
bool description_is_alone(int fd, dev_t device, snode_id inode);
/* The ID if it is that of a thread of this process, and otherwise -1. */
pid_t thread_of_process(pid_t process, uint64_t thread);

#endif

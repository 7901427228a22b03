/*
 * Which files may have old bytes in the kernel's pages.
 *
 * A write through the kernel's cache changes the page, unlocks it, and only then sends its request.
 * If the daemon drops the page just then, a reader can refill it before the write arrives, and the
 * old bytes would stay for good. The kernel sends one file's cached writes one at a time, so this
 * can only have happened if a drop and then a read came since the file's last write.
 *
 * Every call may be made from any thread.
 */
#ifndef ADAPT_DAEMON_REFILLS_H
#define ADAPT_DAEMON_REFILLS_H

#include "fs.h"

struct refills {
    uint16_t *states;     /* by inode number, atomic; only the pages in use are touched */
    unsigned reads[1024]; /* being served, by a hash of where they start; atomic */
};

int refills_open(struct refills *refills) MUST_CHECK;
void refills_close(struct refills *refills);

/* Around every drop of the kernel's pages. */
void refills_begin_drop(struct refills *refills, snode_id inode);
void refills_end_drop(struct refills *refills, snode_id inode);

/* Around a read that fills them, from before the bytes are fetched until after the reply. */
void refills_begin_read(struct refills *refills, snode_id inode, uint64_t offset);
void refills_end_read(struct refills *refills, snode_id inode, uint64_t offset);
/* Whether such a read may be holding this byte's page locked. */
bool refills_being_read(struct refills *refills, snode_id inode, uint64_t offset);

/* Around a cached write, ending before its reply. The first tells whether a drop came before. */
bool refills_begin_write(struct refills *refills, snode_id inode);
void refills_end_write(struct refills *refills, snode_id inode);
/* Whether a write is under way whose pages may be stale. It holds once the bytes are stored. */
bool refills_suspected(struct refills *refills, snode_id inode);

#endif

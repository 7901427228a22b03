#include "refills.h"

#include <sys/mman.h>

#include "request.h"

#define STATES_SIZE (SNODE_LIMIT * sizeof(uint16_t))

/* A file's state. The bits above these count the drops under way. */
enum {
    WRITING = 1,
    REFILLED = 2,
    DROPPED = 4,
    ONE_DROPPING = 8,
};

int refills_open(struct refills *refills)
{
    void *states = mmap(NULL, STATES_SIZE, PROT_READ | PROT_WRITE,
                        MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    if (states == MAP_FAILED)
        return -ENOMEM;
    (void)madvise(states, STATES_SIZE, MADV_NOHUGEPAGE);
    refills->states = states;
    return 0;
}

void refills_close(struct refills *refills)
{
    if (refills->states)
        munmap(refills->states, STATES_SIZE);
}

void refills_begin_drop(struct refills *refills, snode_id inode)
{
    __atomic_fetch_add(&refills->states[inode.v], ONE_DROPPING, __ATOMIC_SEQ_CST);
}

void refills_end_drop(struct refills *refills, snode_id inode)
{
    __atomic_fetch_or(&refills->states[inode.v], DROPPED, __ATOMIC_SEQ_CST);
    __atomic_fetch_sub(&refills->states[inode.v], ONE_DROPPING, __ATOMIC_SEQ_CST);
}

static unsigned *reads_from(struct refills *refills, snode_id inode, uint64_t offset)
{
    return &refills
                ->reads[(hash_mix(inode.v) + offset / REQUEST_DATA_MAX) % COUNT_OF(refills->reads)];
}

/* Either the read sees a write's bytes, or the write sees this mark. */
void refills_begin_read(struct refills *refills, snode_id inode, uint64_t offset)
{
    __atomic_fetch_add(reads_from(refills, inode, offset), 1, __ATOMIC_SEQ_CST);
    if (__atomic_load_n(&refills->states[inode.v], __ATOMIC_SEQ_CST) >= DROPPED)
        __atomic_fetch_or(&refills->states[inode.v], REFILLED, __ATOMIC_SEQ_CST);
}

void refills_end_read(struct refills *refills, snode_id inode, uint64_t offset)
{
    __atomic_fetch_sub(reads_from(refills, inode, offset), 1, __ATOMIC_SEQ_CST);
}

bool refills_being_read(struct refills *refills, snode_id inode, uint64_t offset)
{
    uint64_t earliest = offset - MIN(offset, REQUEST_DATA_MAX);
    return __atomic_load_n(reads_from(refills, inode, offset), __ATOMIC_SEQ_CST) ||
           __atomic_load_n(reads_from(refills, inode, earliest), __ATOMIC_SEQ_CST);
}

bool refills_begin_write(struct refills *refills, snode_id inode)
{
    return __atomic_fetch_or(&refills->states[inode.v], WRITING, __ATOMIC_SEQ_CST) >= DROPPED;
}

/* A drop that is still under way leaves its mark when it ends. */
void refills_end_write(struct refills *refills, snode_id inode)
{
    __atomic_fetch_and(&refills->states[inode.v], (uint16_t) ~(WRITING | REFILLED | DROPPED),
                       __ATOMIC_SEQ_CST);
}

bool refills_suspected(struct refills *refills, snode_id inode)
{
    uint16_t state = __atomic_load_n(&refills->states[inode.v], __ATOMIC_SEQ_CST);
    /* A load alone could pass the write's own stores. */
    if (state & WRITING)
        state = __atomic_fetch_or(&refills->states[inode.v], 0, __ATOMIC_SEQ_CST);
    return state & WRITING && state & REFILLED;
}

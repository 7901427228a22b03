#include "visitors.h"

#include <signal.h>
#include <time.h>

#define VISIT_LASTS_MS 2000

/* A note is one word: the millisecond of the visit, over a tag of the inode, over the thread's ID.
 */
#define THREAD_BITS 22U
#define TAG_BITS 14U
#define TICK_SHIFT (THREAD_BITS + TAG_BITS)
#define LOW_BITS(value, count) ((value) & (((uint64_t)1 << (count)) - 1))

static int64_t milliseconds(struct timespec time)
{
    return time.tv_sec * 1000 + time.tv_nsec / 1000000;
}

static uint64_t note_for(snode_id inode, pid_t thread)
{
    uint64_t tick = monotonic_ns() / 1000000;
    return tick << TICK_SHIFT | LOW_BITS(inode.v / VISITOR_SETS, TAG_BITS) << THREAD_BITS |
           LOW_BITS((uint64_t)thread, THREAD_BITS);
}

/* One too high, so that a note that was made just after `fresh` is not taken for ancient. */
static uint64_t age_of(uint64_t note, uint64_t fresh)
{
    return LOW_BITS((fresh >> TICK_SHIFT) + 1 - (note >> TICK_SHIFT), 64 - TICK_SHIFT);
}

void visitors_note(struct visitors *visitors, snode_id inode, pid_t thread)
{
    uint64_t *set = visitors->notes[inode.v % VISITOR_SETS];
    uint64_t fresh = note_for(inode, thread), oldest = 0;
    unsigned chosen = 0;
    for (unsigned way = 0; way < VISITOR_WAYS; way++) {
        uint64_t note = __atomic_load_n(&set[way], __ATOMIC_RELAXED);
        if (LOW_BITS(note ^ fresh, TICK_SHIFT) == 0) {
            chosen = way;
            break;
        }
        if (age_of(note, fresh) > oldest) {
            oldest = age_of(note, fresh);
            chosen = way;
        }
    }
    __atomic_store_n(&set[chosen], fresh, __ATOMIC_RELAXED);
}

bool visitors_include_others(const struct visitors *visitors, const struct fs_attr *file,
                             pid_t process)
{
    /* Visits from before its birth were to another file of this number. */
    struct timespec now;
    clock_gettime(CLOCK_REALTIME, &now);
    int64_t lived = milliseconds(now) - milliseconds(file->btime);
    uint64_t limit = lived < 0 ? VISIT_LASTS_MS : (uint64_t)MIN(lived + 2, VISIT_LASTS_MS);
    snode_id inode = file->inode;
    const uint64_t *set = visitors->notes[inode.v % VISITOR_SETS];
    uint64_t fresh = note_for(inode, 0);
    for (unsigned way = 0; way < VISITOR_WAYS; way++) {
        uint64_t note = __atomic_load_n(&set[way], __ATOMIC_RELAXED);
        if (LOW_BITS((note ^ fresh) >> THREAD_BITS, TAG_BITS) != 0 || age_of(note, fresh) > limit)
            continue;
        /* Signal 0 sends nothing, and EPERM still says that the thread is the process's. */
        if (tgkill(process, (pid_t)LOW_BITS(note, THREAD_BITS), 0) < 0 && errno != EPERM)
            return true;
    }
    return false;
}

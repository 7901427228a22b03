/* What each descriptor stands for, and the files that they share. */
#include <sched.h>
#include <sys/mman.h>

#include "shim.h"

/* ---- Files, with the mutex held ---- */

static struct open_file *file_find(dev_t device, ino_t inode)
{
    struct process *process = shim.process;
    for (unsigned i = 0; i < process->files_used; i++) {
        struct open_file *file = &process->files[i];
        if (file->mount && file->inode == inode && file->mount->device == device &&
            !file->mount->retired)
            return file;
    }
    return NULL;
}

static void file_release(struct open_file *file)
{
    if (!file->direct)
        return;
    shim.engine->direct_file_release(file->direct);
    demand_judge(file, false);
}

static struct open_file *file_open(struct mount *mount, ino_t inode)
{
    struct process *process = shim.process;
    struct open_file *file = file_find(mount->device, inode);
    if (file) {
        /* If its other descriptors are only doubted, the number may be a new file's by now. */
        if (LOAD(file->held) == LEASE_READ)
            file_release(file);
        file->descriptors++;
        return file;
    }
    unsigned slot = 0;
    while (slot < process->files_used && process->files[slot].mount)
        slot++;
    if (slot == OPEN_FILES_MAX)
        return NULL;
    STORE(process->files_used, MAX(process->files_used, slot + 1));
    file = &process->files[slot];
    *file = (struct open_file){.mount = mount, .inode = (uint32_t)inode, .descriptors = 1};
    demand_begin(file);
    mount->files++;
    return file;
}

static void file_close(struct open_file *file)
{
    if (--file->descriptors > 0)
        return;
    if (file->direct) {
        demand_judge(file, true);
        shim.engine->direct_file_destroy(file->direct);
        munmap(file->direct, sizeof(*file->direct));
    }
    file->mount->files--;
    mount_tidy(file->mount);
    file->mount = NULL;
}

/* ---- Descriptors ---- */

struct open_file *descriptor_get(struct descriptor *descriptor)
{
    __atomic_fetch_add(&descriptor->users, 1, __ATOMIC_SEQ_CST);
    if (__atomic_load_n(&descriptor->state, __ATOMIC_SEQ_CST) == FD_FILE)
        return descriptor->file;
    descriptor_put(descriptor);
    return NULL;
}

void descriptor_put(struct descriptor *descriptor)
{
    __atomic_fetch_sub(&descriptor->users, 1, __ATOMIC_RELEASE);
}

/* Takes the file from a descriptor that no new call can get. Its users may need the mutex. */
static void let_go(struct descriptor *descriptor)
{
    while (__atomic_load_n(&descriptor->users, __ATOMIC_SEQ_CST))
        sched_yield();
    int cancel_state = shim_lock();
    if (LOAD(descriptor->state) == FD_DOUBTED) {
        file_close(descriptor->file);
        STORE(descriptor->state, FD_FRESH);
    }
    shim_unlock(cancel_state);
}

static enum descriptor_state classify(int fd, struct descriptor *descriptor)
{
    struct stat status;
    if (NEXT(fstat)(fd, &status) < 0)
        return FD_FRESH;
    descriptor->device = status.st_dev;
    descriptor->inode = (uint32_t)status.st_ino;
    if (S_ISDIR(status.st_mode))
        return FD_DIRECTORY;
    struct mount *mount = S_ISREG(status.st_mode) ? mount_find(status.st_dev, fd, NULL) : NULL;
    int flags = mount ? NEXT(fcntl)(fd, F_GETFL) : -1;
    if (flags < 0 || flags & O_PATH)
        return FD_FOREIGN;
    STORE(descriptor->flags, flags);
    STORE(descriptor->timed_reads, 0);
    STORE(descriptor->reads_are_slow, false);
    descriptor->file = file_open(mount, status.st_ino);
    return descriptor->file ? FD_FILE : FD_FOREIGN;
}

void descriptor_identify(int fd)
{
    struct process *process = shim.process;
    struct descriptor *descriptor = descriptor_of(fd);
    if (!shim_owns_process())
        return;
    if (LOAD(descriptor->state) == FD_DOUBTED)
        let_go(descriptor);
    int cancel_state = shim_lock();
    if (LOAD(descriptor->state) == FD_FRESH) {
        STORE(process->highest_fd, MAX(process->highest_fd, fd));
        __atomic_store_n(&descriptor->state, classify(fd, descriptor), __ATOMIC_RELEASE);
    }
    shim_unlock(cancel_state);
}

static void forget(struct descriptor *descriptor)
{
    if (LOAD(descriptor->calls))
        STORE(descriptor->calls, 0);
    if (LOAD(descriptor->glance))
        STORE(descriptor->glance, 0);
    if (LOAD(descriptor->era))
        STORE(descriptor->era, 0);
    uint8_t state = LOAD(descriptor->state);
    if (state == FD_FOREIGN || state == FD_DIRECTORY)
        STORE(descriptor->state, FD_FRESH);
    if (state != FD_FILE && state != FD_DOUBTED)
        return;

    __atomic_compare_exchange_n(&descriptor->state, &state, FD_DOUBTED, false, __ATOMIC_SEQ_CST,
                                __ATOMIC_RELAXED);
    int saved_errno;
    if (!shim_enter(&saved_errno))
        return;
    if (shim_owns_process())
        let_go(descriptor);
    shim_leave(saved_errno);
}

void descriptors_forget(unsigned first, unsigned last)
{
    struct process *process = shim.process;
    if (!process || first >= DESCRIPTORS_MAX)
        return;
    last = MIN(last, MAX(first, (unsigned)MAX(LOAD(process->highest_fd), GLANCE_FDS - 1)));
    for (unsigned fd = first; fd <= last; fd++)
        forget(&process->descriptors[fd]);
}

void descriptors_reread_flags(void)
{
    struct process *process = shim.process;
    if (!process || !LOAD(process->files_used))
        return;
    int saved_errno = errno;
    for (int fd = 0; fd <= LOAD(process->highest_fd); fd++) {
        struct descriptor *descriptor = &process->descriptors[fd];
        int flags = LOAD(descriptor->state) == FD_FILE ? NEXT(fcntl)(fd, F_GETFL) : -1;
        if (flags >= 0)
            STORE(descriptor->flags, flags);
    }
    errno = saved_errno;
}

/* ---- Files that the kernel uses behind the shim's back ---- */

static uint64_t *mapped_word(dev_t device, ino_t inode, uint64_t *bit)
{
    uint64_t hash = hash_mix(hash_mix(device) + inode);
    *bit = (uint64_t)1 << hash % 64;
    return &shim.mapped[hash / 64 % COUNT_OF(shim.mapped)];
}

bool inode_is_mapped(dev_t device, ino_t inode)
{
    uint64_t bit;
    const uint64_t *word = mapped_word(device, inode, &bit);
    return LOAD(*word) & bit;
}

static void hand_over(int fd, bool mapping)
{
    struct stat status;
    uint64_t bit;
    if (NEXT(fstat)(fd, &status) < 0 || !S_ISREG(status.st_mode) || major(status.st_dev) != 0)
        return;
    uint64_t *word = mapped_word(status.st_dev, status.st_ino, &bit);
    if (mapping)
        __atomic_fetch_or(word, bit, __ATOMIC_SEQ_CST);
    if (!shim.process || !LOAD(shim.process->files_used) || !shim_owns_process())
        return;
    int cancel_state = shim_lock();
    struct open_file *file = file_find(status.st_dev, status.st_ino);
    if (file && (mapping || LOAD(file->held) == LEASE_WRITE))
        file_release(file);
    shim_unlock(cancel_state);
}

void descriptor_hand_to_kernel(int fd, bool mapping)
{
    int saved_errno;
    bool has_files = shim.process && LOAD(shim.process->files_used);
    if (fd < 0 || !(mapping || has_files) || !shim_enter(&saved_errno))
        return;
    hand_over(fd, mapping);
    shim_leave(saved_errno);
}

/*
 * Descriptions that other processes may hold. The kernel counts one that is shared as one, so the
 * daemon cannot tell that its holder is not alone. One that can be read from can be mapped, so it
 * grows its file directly only if this process opened it and has handed nothing on since.
 */
#include "shim.h"

unsigned sharing_era(void)
{
    return shim.process ? LOAD(shim.process->sharings) + 1 : 0;
}

unsigned sharing_era_of(int fd)
{
    const struct descriptor *descriptor = descriptor_of(fd);
    return descriptor ? LOAD(descriptor->era) : 0;
}

int sharing_note(int fd, unsigned era)
{
    if (fd < 0)
        return fd;
    descriptors_forget((unsigned)fd, (unsigned)fd);
    struct descriptor *descriptor = descriptor_of(fd);
    if (descriptor && era && shim_owns_process())
        STORE(descriptor->era, era);
    return fd;
}

int sharing_let_grow(struct open_file *file, int fd)
{
    const struct descriptor *descriptor = descriptor_of(fd);
    int cancel_state = shim_lock();
    int result = -EUSERS;
    if ((LOAD(descriptor->flags) & O_ACCMODE) == O_WRONLY || LOAD(descriptor->era) == sharing_era())
        result = shim.engine->client_let_grow(file->direct, fd);
    if (result == 0)
        STORE(file->outgrew_kernel, true);
    shim_unlock(cancel_state);
    return result;
}

/* With the mutex held. The daemon takes any request for the attributes for a new opener's. */
static void settle(struct open_file *file, int fd)
{
    struct stat status;
    if (LOAD(file->outgrew_kernel) && NEXT(fstat)(fd, &status) == 0 &&
        status.st_dev == file->mount->device && status.st_ino == file->inode)
        STORE(file->outgrew_kernel, false);
}

void sharing_settle(struct open_file *file, int fd)
{
    if (!LOAD(file->outgrew_kernel))
        return;
    int cancel_state = shim_lock();
    settle(file, fd);
    shim_unlock(cancel_state);
}

void sharing_begin(void)
{
    struct process *process = shim.process;
    int saved_errno;
    if (!process)
        return;
    __atomic_fetch_add(&process->sharings, 1, __ATOMIC_SEQ_CST);
    if (!__atomic_load_n(&process->files_used, __ATOMIC_SEQ_CST) || !shim_owns_process() ||
        !shim_enter(&saved_errno))
        return;
    int cancel_state = shim_lock();
    for (int fd = 0; fd <= process->highest_fd; fd++) {
        struct descriptor *descriptor = &process->descriptors[fd];
        uint8_t state = LOAD(descriptor->state);
        if (state == FD_FILE || state == FD_DOUBTED)
            settle(descriptor->file, fd);
    }
    shim_unlock(cancel_state);
    shim_leave(saved_errno);
}

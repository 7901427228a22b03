/* The mounts that this process has met, and its sessions with their daemons. */
#include <linux/magic.h>
#include <sys/statfs.h>

#include "shim.h"

#define PROBE_LASTS_NS ((uint64_t)5000000000)

static bool is_idle(const struct mount *mount)
{
    return !mount->client && mount->files == 0;
}

static struct mount *take_slot(void)
{
    struct process *process = shim.process;
    for (unsigned tries = 0; tries < MOUNTS_MAX; tries++) {
        struct mount *mount = &process->mounts[process->next_mount++ % MOUNTS_MAX];
        if (is_idle(mount))
            return mount;
    }
    return NULL;
}

static int has_device(void *device, const struct control_mount *mount)
{
    return mount->device == *(const dev_t *)device;
}

static void probe(struct mount *mount, dev_t device, int fd, const char *path)
{
    struct statfs host;
    int result = path ? statfs(path, &host) : fstatfs(fd, &host);
    mount->device = device;
    mount->probed_at = shim_clock(CLOCK_MONOTONIC_COARSE);
    mount->foreign = result < 0 || host.f_type != FUSE_SUPER_MAGIC;
    mount->refusal = ROUTE_DIRECT;
    mount->retired = false;
    /* Otherwise another kind of FUSE mount is found out when a file of it has proved busy. */
    if (!mount->foreign && shim.tally && shim_load_engine())
        mount->foreign = shim.engine->control_each_mount(has_device, &device) != 1;
}

struct mount *mount_find(dev_t device, int fd, const char *path)
{
    if (major(device) != 0)
        return NULL;
    struct mount *mount = NULL;
    for (unsigned i = 0; i < MOUNTS_MAX; i++) {
        struct mount *slot = &shim.process->mounts[i];
        mount_tidy(slot);
        if (slot->device == device && !slot->retired)
            mount = slot;
    }
    if (!mount) {
        mount = take_slot();
        if (!mount)
            return NULL;
        probe(mount, device, fd, path);
    } else if (is_idle(mount) &&
               shim_clock(CLOCK_MONOTONIC_COARSE) - mount->probed_at > PROBE_LASTS_NS) {
        probe(mount, device, fd, path);
    }
    return mount->foreign ? NULL : mount;
}

static unsigned slot_of(const struct mount *mount)
{
    return (unsigned)(mount - shim.process->mounts);
}

enum route mount_connect(struct mount *mount, int fd)
{
    mount_tidy(mount);
    if (mount->retired)
        return ROUTE_NOT_OFFERED;
    if (mount->client || mount->refusal != ROUTE_DIRECT)
        return mount->refusal;

    struct client *client = NULL;
    int result = shim_load_engine() ? shim.engine->client_connect(mount->device, fd, &client, NULL)
                                    : -EOPNOTSUPP;
    if (result < 0) {
        mount->foreign = result == -EMEDIUMTYPE;
        mount->refusal = result == -EACCES ? ROUTE_NO_ACCESS : ROUTE_NOT_OFFERED;
        return mount->refusal;
    }
    unsigned slot = slot_of(mount);
    shim.sockets[slot].fd = client->control.fd;
    shim.sockets[slot].device = client->socket.st_dev;
    shim.sockets[slot].inode = client->socket.st_ino;
    __atomic_store_n(&mount->client, client, __ATOMIC_RELEASE);
    return ROUTE_DIRECT;
}

void mount_tidy(struct mount *mount)
{
    struct process *process = shim.process;
    if (!mount->client || client_is_usable(mount->client))
        return;
    STORE(mount->retired, true);
    if (mount->files > 0)
        return;
    pthread_rwlock_wrlock(&process->views);
    STORE(process->viewed_mounts, process->viewed_mounts & ~(1U << slot_of(mount)));
    mount->view.wanted = false;
    pthread_rwlock_unlock(&process->views);

    shim.sockets[slot_of(mount)].inode = 0;
    shim.engine->client_disconnect(mount->client);
    mount->client = NULL;
    mount->device = 0;
}

void mounts_leave(void)
{
    int saved_errno;
    if (!shim.engine || !shim_owns_process())
        return;
    descriptors_forget(0, UINT_MAX);
    if (!shim_enter(&saved_errno))
        return;
    int cancel_state = shim_lock();
    for (unsigned i = 0; i < MOUNTS_MAX; i++) {
        struct mount *mount = &shim.process->mounts[i];
        if (mount->client)
            STORE(mount->client->broken, true);
        mount_tidy(mount);
    }
    shim_unlock(cancel_state);
    shim_leave(saved_errno);
}

/* Or the daemon would not hear of the parent's death while the child lives. */
void mounts_close_in_child(void)
{
    int saved_errno = errno;
    for (unsigned i = 0; i < MOUNTS_MAX; i++) {
        struct stat status;
        if (shim.sockets[i].inode && fstat(shim.sockets[i].fd, &status) == 0 &&
            status.st_dev == shim.sockets[i].device && status.st_ino == shim.sockets[i].inode)
            close(shim.sockets[i].fd);
        shim.sockets[i].inode = 0;
    }
    errno = saved_errno;
}

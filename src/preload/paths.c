/*
 * The stat and access families, answered from the pool.
 *
 * The pool says all about the names inside a mount, but nothing about the way to it. So the mount
 * point, the working directory and the user are asked of the kernel every few milliseconds, and at
 * once after a call that changes them or a change to the mount table.
 */
#include "shim.h"

/* A session costs as much as some thousand calls save. */
#define CALLS_TO_CONNECT 16384U
#define CHECK_LASTS_NS 10000000U
#define KNOWN_FLAGS (AT_SYMLINK_NOFOLLOW | AT_NO_AUTOMOUNT)

void paths_recheck(void)
{
    if (shim.process)
        __atomic_fetch_add(&shim.process->changes, 1, __ATOMIC_SEQ_CST);
}

/* ---- Keeping the views true ---- */

static uint64_t mount_changes(const struct mount *mount)
{
    return __atomic_load_n(&mount->client->port.board->mount_changes, __ATOMIC_ACQUIRE);
}

static void check_view(struct mount *mount)
{
    struct view *view = &mount->view;
    uint64_t changes = mount_changes(mount);
    if (view->mount_changes != changes)
        view->has_place = shim.engine->client_find_place(mount->client, &view->place) == 0;
    view->mount_changes = changes;
    view->reachable =
        view->has_place &&
        NEXT(statx)(AT_FDCWD, view->place.point, 0, STATX_BASIC_STATS, &view->root) == 0 &&
        makedev(view->root.stx_dev_major, view->root.stx_dev_minor) == mount->device &&
        view->root.stx_ino == FS_ROOT.v;
}

static void check_views(struct process *process)
{
    pthread_rwlock_wrlock(&process->views);
    process->views_epoch = __atomic_load_n(&process->changes, __ATOMIC_SEQ_CST);
    process->views_checked_at = shim_clock(CLOCK_MONOTONIC_COARSE);
    process->uid = getuid();
    process->euid = geteuid();
    struct stat cwd = {0};
    (void)NEXT(fstatat)(AT_FDCWD, "", &cwd, AT_EMPTY_PATH);
    process->cwd_device = cwd.st_dev;
    process->cwd_inode = (uint32_t)cwd.st_ino;
    for (unsigned i = 0; i < MOUNTS_MAX; i++) {
        if (process->viewed_mounts & 1U << i)
            check_view(&process->mounts[i]);
    }
    pthread_rwlock_unlock(&process->views);
}

static bool views_are_fresh(struct process *process)
{
    for (unsigned left = process->viewed_mounts; left; left &= left - 1) {
        const struct mount *mount = &process->mounts[__builtin_ctz(left)];
        if (mount->view.mount_changes != mount_changes(mount))
            return false;
    }
    return process->views_epoch == __atomic_load_n(&process->changes, __ATOMIC_ACQUIRE) &&
           shim_clock(CLOCK_MONOTONIC_COARSE) - process->views_checked_at < CHECK_LASTS_NS;
}

static void refresh_views(struct process *process)
{
    if (!shim_owns_process())
        return;
    int cancel_state = shim_lock();
    for (unsigned i = 0; i < MOUNTS_MAX; i++) {
        if (process->viewed_mounts & 1U << i)
            mount_tidy(&process->mounts[i]);
    }
    check_views(process);
    shim_unlock(cancel_state);
}

/* Returns the way that calls on this path go from now on, or ROUTES if it is not on a mount. */
static enum route start_viewing(int directory, const char *path, int flags, bool connect)
{
    struct process *process = shim.process;
    struct stat status;
    if (!shim_owns_process() || NEXT(fstatat)(directory, path, &status, flags) < 0)
        return ROUTES;
    int cancel_state = shim_lock();
    bool by_path = path[0] == '/' || directory == AT_FDCWD;
    struct mount *mount = mount_find(status.st_dev, directory, by_path ? path : NULL);
    enum route route = ROUTES;
    if (mount && mount->view.wanted)
        route = mount->view.reachable ? ROUTE_UNUSUAL : ROUTE_NOT_OFFERED;
    else if (mount)
        route = connect ? mount_connect(mount, -1) : MAX(mount->refusal, ROUTE_NOT_BUSY);
    if (route == ROUTE_DIRECT) {
        pthread_rwlock_wrlock(&process->views);
        mount->view.wanted = true;
        mount->view.mount_changes = mount_changes(mount) - 1;
        STORE(process->viewed_mounts, process->viewed_mounts | 1U << (mount - process->mounts));
        pthread_rwlock_unlock(&process->views);
        route = ROUTE_NOT_BUSY;
    }
    shim_unlock(cancel_state);
    return route;
}

void paths_view_mount_of(int fd)
{
    (void)start_viewing(fd, "", AT_EMPTY_PATH, true);
}

/* ---- Answering ---- */

/* Where a relative path starts, if that is known. */
static bool find_start(int directory, dev_t *device, snode_id *inode)
{
    const struct descriptor *descriptor = descriptor_of(directory);
    if (directory == AT_FDCWD && !LOAD(shim.cwd_in_doubt)) {
        *device = shim.process->cwd_device;
        *inode = SNODE(shim.process->cwd_inode);
        return true;
    }
    if (!descriptor || __atomic_load_n(&descriptor->state, __ATOMIC_ACQUIRE) != FD_DIRECTORY)
        return false;
    *device = descriptor->device;
    *inode = SNODE(descriptor->inode);
    return true;
}

/* Turns the query into one within the mount, if it leads there. */
static bool leads_into(const struct mount *mount, int directory, struct client_query *query)
{
    const struct client_place *place = &mount->view.place;
    const char *path = query->path;
    dev_t device;
    if (!mount->view.reachable)
        return false;
    if (path[0] != '/') {
        if (!find_start(directory, &device, &query->directory) || device != mount->device)
            return false;
        query->path += path[0] == '.' && path[1] == '/' ? 2 : 0;
        return true;
    }
    if (strncmp(path, place->point, place->length) != 0 || path[place->length] != '/' ||
        place->length >= PATH_MAX / 2)
        return false;
    query->directory = FS_ROOT;
    query->path += place->length + 1;
    return true;
}

static int answer_from_views(struct process *process, int directory, struct client_query *query,
                             struct path_answer *answer)
{
    query->uid = process->euid;
    for (unsigned left = process->viewed_mounts; left; left &= left - 1) {
        const struct mount *mount = &process->mounts[__builtin_ctz(left)];
        if (!leads_into(mount, directory, query))
            continue;
        answer->root_attributes = mount->view.root.stx_attributes_mask;
        answer->root_mask = mount->view.root.stx_mask;
        answer->mount_id = mount->view.root.stx_mnt_id;
        answer->read_only = mount->view.place.read_only;
        answer->uid = process->uid;
        answer->euid = process->euid;
        return shim.engine->client_look_up(mount->client, query, &answer->status, &answer->attr);
    }
    return -EAGAIN;
}

static int try_views(int directory, const char *path, int flags, struct path_answer *answer)
{
    struct process *process = shim.process;
    struct descriptor *descriptor = descriptor_of(directory);
    if (path[0] != '/' && descriptor && LOAD(descriptor->state) == FD_FRESH)
        descriptor_identify(directory);

    struct client_query query = {.path = path, .follow = !(flags & AT_SYMLINK_NOFOLLOW)};
    for (unsigned tries = 0; tries < 2 && pthread_rwlock_tryrdlock(&process->views) == 0; tries++) {
        bool fresh = views_are_fresh(process);
        int result = fresh ? answer_from_views(process, directory, &query, answer) : -EAGAIN;
        pthread_rwlock_unlock(&process->views);
        if (fresh)
            return result;
        refresh_views(process);
    }
    return -EAGAIN;
}

int path_look_up(int directory, const char *path, int flags, struct path_answer *answer)
{
    struct process *process = shim.process;
    int saved_errno;
    if (!process || !path || flags & ~KNOWN_FLAGS || LOAD(shim.paths_in_doubt) ||
        !shim_enter(&saved_errno))
        return -EAGAIN;

    int result = LOAD(process->viewed_mounts) ? try_views(directory, path, flags, answer) : -EAGAIN;
    enum route route = ROUTE_DIRECT;
    if (result == -EAGAIN) {
        ADD(process->path_calls, 1);
        /* A few calls in a row are looked at, as some of them will be for paths elsewhere. */
        uint64_t calls = LOAD(process->path_calls);
        bool connect = shim.eager || (calls >= CALLS_TO_CONNECT && calls % CALLS_TO_CONNECT < 8);
        route = connect || shim.tally ? start_viewing(directory, path, AT_SYMLINK_NOFOLLOW, connect)
                                      : ROUTES;
    }
    if (route != ROUTES)
        shim_count(TALLY_STAT, route, 0);
    shim_leave(saved_errno);
    return result;
}

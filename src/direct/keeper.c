/*
 * The board that clients watch, and the thread that stands for the owner on it. The thread also
 * folds logs, and counts changes to the mount table.
 */
#include <fcntl.h>
#include <linux/futex.h>
#include <poll.h>
#include <semaphore.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "direct_owner.h"

static_assert(BOARD_OWNER_DIED == FUTEX_OWNER_DIED, "the kernel sets this bit");

struct keeper {
    struct direct *direct;
    pthread_t thread;
    int wake_fd;
    int mounts_fd;
    bool stopping; /* atomic */
    sem_t started;
    int start_result;
    struct robust_list_head robust_head;
    struct robust_list robust_entry;
};

/* However this thread ends, the kernel then marks the board, and before the pool's lock is free. */
static int stand_for_owner(struct keeper *keeper)
{
    uint32_t *life = &keeper->direct->board->life;
    keeper->robust_entry.next = &keeper->robust_head.list;
    keeper->robust_head = (struct robust_list_head){
        .list.next = &keeper->robust_entry,
        .futex_offset = (long)((uintptr_t)life - (uintptr_t)&keeper->robust_entry),
    };
    __atomic_store_n(life, (uint32_t)gettid(), __ATOMIC_SEQ_CST);
    long result = syscall(SYS_set_robust_list, &keeper->robust_head, sizeof(keeper->robust_head));
    return result < 0 ? -errno : 0;
}

static void *keep(void *argument)
{
    struct keeper *keeper = argument;
    struct direct *direct = keeper->direct;
    keeper->start_result = stand_for_owner(keeper);
    sem_post(&keeper->started);

    while (!__atomic_load_n(&keeper->stopping, __ATOMIC_ACQUIRE)) {
        struct pollfd events[] = {{.fd = keeper->wake_fd, .events = POLLIN},
                                  {.fd = keeper->mounts_fd, .events = POLLPRI}};
        if (poll(events, COUNT_OF(events), leases_tend(direct)) <= 0)
            continue;
        eventfd_t ignored;
        if (events[0].revents)
            (void)eventfd_read(keeper->wake_fd, &ignored);
        if (events[1].revents)
            __atomic_fetch_add(&direct->board->mount_changes, 1, __ATOMIC_SEQ_CST);
    }
    return NULL;
}

void keeper_wake(struct direct *direct)
{
    struct keeper *keeper = __atomic_load_n(&direct->keeper, __ATOMIC_ACQUIRE);
    if (keeper)
        (void)eventfd_write(keeper->wake_fd, 1);
}

static void free_keeper(struct keeper *keeper)
{
    if (keeper->wake_fd >= 0)
        close(keeper->wake_fd);
    if (keeper->mounts_fd >= 0)
        close(keeper->mounts_fd);
    sem_destroy(&keeper->started);
    free(keeper);
}

static void end_thread(struct keeper *keeper)
{
    __atomic_store_n(&keeper->stopping, true, __ATOMIC_RELEASE);
    (void)eventfd_write(keeper->wake_fd, 1);
    pthread_join(keeper->thread, NULL);
}

static int start_thread(struct direct *direct)
{
    struct keeper *keeper = calloc(1, sizeof(*keeper));
    if (!keeper)
        return -ENOMEM;
    keeper->direct = direct;
    sem_init(&keeper->started, 0, 0);
    keeper->mounts_fd = open("/proc/self/mountinfo", O_RDONLY | O_CLOEXEC);
    keeper->wake_fd = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
    int result = keeper->wake_fd < 0 || keeper->mounts_fd < 0 ? -errno : 0;
    if (result == 0)
        result = thread_start(&keeper->thread, "leases", keep, keeper);
    if (result == 0) {
        while (sem_wait(&keeper->started) < 0)
            continue;
        result = keeper->start_result;
        if (result < 0)
            end_thread(keeper);
    }
    if (result < 0)
        free_keeper(keeper);
    else
        __atomic_store_n(&direct->keeper, keeper, __ATOMIC_RELEASE);
    return result;
}

static int make_board(struct direct *direct)
{
    int fd = memfd_create("adaptfs-leases", MFD_CLOEXEC | MFD_ALLOW_SEALING);
    if (fd < 0)
        return -errno;
    void *board = MAP_FAILED;
    if (ftruncate(fd, sizeof(*direct->board)) == 0)
        board = mmap(NULL, sizeof(*direct->board), PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
    if (board == MAP_FAILED ||
        fcntl(fd, F_ADD_SEALS, F_SEAL_SHRINK | F_SEAL_GROW | F_SEAL_FUTURE_WRITE) < 0) {
        int result = -errno;
        if (board != MAP_FAILED)
            munmap(board, sizeof(*direct->board));
        close(fd);
        return result;
    }
    direct->board = board;
    direct->board_fd = fd;
    return 0;
}

int keeper_start(struct direct *direct)
{
    pthread_mutex_lock(&direct->mutex);
    int result = direct->board ? 0 : make_board(direct);
    if (result == 0 && !direct->keeper && !direct->fs->options.store.journal.manual)
        result = start_thread(direct);
    pthread_mutex_unlock(&direct->mutex);
    return result;
}

void keeper_stop(struct direct *direct)
{
    if (direct->keeper) {
        end_thread(direct->keeper);
        free_keeper(direct->keeper);
        direct->keeper = NULL;
    }
    if (direct->board) {
        __atomic_store_n(&direct->board->life, BOARD_OWNER_DIED, __ATOMIC_SEQ_CST);
        munmap(direct->board, sizeof(*direct->board));
        close(direct->board_fd);
    }
}

const struct direct_board *direct_board(const struct direct *direct)
{
    return direct->board;
}

int direct_board_fd(const struct direct *direct)
{
    return direct->board_fd;
}

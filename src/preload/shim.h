/* What the files of the shim share. preload.h has its invariants. */
#ifndef ADAPT_PRELOAD_SHIM_H
#define ADAPT_PRELOAD_SHIM_H

#include <dlfcn.h>
#include <fcntl.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#include "engine.h"
#include "preload.h"

static_assert(sizeof(off_t) == sizeof(off64_t) && sizeof(struct stat) == sizeof(struct stat64),
              "the 64-bit forms of the calls are the plain ones");

#define EXPORT __attribute__((visibility("default")))
#define LOAD(field) __atomic_load_n(&(field), __ATOMIC_RELAXED)
#define STORE(field, value) __atomic_store_n(&(field), (value), __ATOMIC_RELAXED)
/* For estimates, where threads may lose each other's additions. */
#define ADD(field, amount) STORE(field, LOAD(field) + (amount))

/* The function that the shim stands in for, found when it is first needed. */
#define NEXT(name)                                                                                 \
    (__extension__({                                                                               \
        static void *found_;                                                                       \
        if (!LOAD(found_))                                                                         \
            STORE(found_, dlsym(RTLD_NEXT, #name));                                                \
        (__typeof__(&(name)))LOAD(found_);                                                         \
    }))

/* Makes `name` another name for a function of this file. */
#define ALIAS(name, target) EXPORT __typeof__(name)(name) __attribute__((alias(#target)))

#define DESCRIPTORS_MAX 65536
#define GLANCE_FDS 256 /* only those below this, so that closing a range has few to forget */
#define OPEN_FILES_MAX 1024U
#define MOUNTS_MAX 16U

/* Where paths into a mount can be answered. Guarded by `views`. */
struct view {
    bool wanted;
    bool has_place;
    bool reachable;
    uint64_t mount_changes; /* as the board counted them when `place` was found */
    struct client_place place;
    struct statx root; /* the kernel's answer, for the fields that are the same in all files */
};

/* A device that a busy file is on. */
struct mount {
    dev_t device;       /* 0 for an unused slot */
    uint64_t probed_at; /* devices are reused, so what is known of one without a client expires */
    bool foreign;
    enum route refusal;    /* why connecting failed; ROUTE_DIRECT if it has not */
    struct client *client; /* set once, under the mutex */
    bool retired;          /* its client is of no more use */
    unsigned files;
    struct view view;
};

/* How close one kind of lease is to being worth asking for, in nanoseconds that it would save. */
struct demand {
    uint64_t credit;
    uint64_t price;
    enum route route; /* why there is none */
};

/* A file of a mount that has descriptors here. All of them share its lease. */
struct open_file {
    struct mount *mount; /* NULL for an unused slot */
    uint32_t inode;
    unsigned descriptors;
    struct direct_file *direct; /* NULL until its first lease */
    enum lease_kind held;       /* as far as the shim has noticed */
    uint64_t saved;             /* by that lease */
    bool outgrew_kernel;        /* perhaps, since the kernel was last made to ask for the size */
    struct demand demand[2];    /* to read, and to write */
};

enum descriptor_state {
    FD_FRESH,     /* only counted so far */
    FD_FOREIGN,   /* of no interest */
    FD_FILE,      /* of `file` */
    FD_DIRECTORY, /* of `inode` on `device` */
    FD_DOUBTED,   /* was FD_FILE, and was perhaps closed where `file` could not be let go */
};

struct descriptor {
    uint8_t state;
    uint8_t calls;       /* while it is fresh */
    uint8_t timed_reads; /* see transfer.c */
    bool reads_are_slow;
    uint8_t glance; /* see glance.c; 0 at first */
    unsigned users; /* calls that are using `file` */
    unsigned era;   /* in which this process opened it to read and write; or 0 */
    int flags;
    uint32_t inode;
    dev_t device;
    off_t position; /* where glance.c last left the offset */
    struct open_file *file;
};

/* All that a child of fork must not inherit. The kernel zeroes it there, which is its first state.
 */
struct process {
    pid_t pid; /* 0 until something is remembered */
    pthread_mutex_t mutex;
    int highest_fd;    /* that is not fresh */
    unsigned caution;  /* doubles the price of leases for each that did not pay */
    unsigned sharings; /* times that another process may have got this one's descriptions */
    unsigned next_mount;
    unsigned files_used; /* slots, from the first */

    pthread_rwlock_t views;
    unsigned viewed_mounts; /* a bit for each slot */
    uint64_t path_calls;
    uint64_t views_checked_at;
    unsigned views_epoch; /* `changes` at that time */
    unsigned changes;     /* of the working directory or the user */
    uid_t uid, euid;
    dev_t cwd_device;
    uint32_t cwd_inode;

    unsigned first_reads, glance_score; /* estimates of glance.c */
    uint64_t glanced[4096];

    struct descriptor descriptors[DESCRIPTORS_MAX];
    struct open_file files[OPEN_FILES_MAX];
    struct mount mounts[MOUNTS_MAX];
};

struct shim {
    struct process *process; /* NULL until the library has started */
    const struct engine *engine;
    bool engine_failed;
    bool eager;
    struct tally *tally;
    bool paths_in_doubt;  /* the process may see other mounts or have other rights */
    bool cwd_in_doubt;    /* libc may change it behind the shim's back */
    uint64_t mapped[128]; /* a bit for each file that has been mapped, by hash */
    struct {
        int fd;
        dev_t device;
        ino_t inode;
    } sockets[MOUNTS_MAX]; /* for a child to close */
};

extern struct shim shim;
extern __thread bool inside_shim __attribute__((tls_model("initial-exec")));

/* ---- shim.c ---- */

/* Surround all work but counting. They keep errno. False: pass the call on. */
static inline bool shim_enter(int *saved_errno)
{
    if (inside_shim)
        return false;
    inside_shim = true;
    *saved_errno = errno;
    __atomic_signal_fence(__ATOMIC_SEQ_CST);
    return true;
}

static inline void shim_leave(int saved_errno)
{
    __atomic_signal_fence(__ATOMIC_SEQ_CST);
    errno = saved_errno;
    inside_shim = false;
}

/* False in a child of vfork. */
bool shim_owns_process(void);
/* The mutex, with cancellation held off. */
int shim_lock(void);
void shim_unlock(int cancel_state);
uint64_t shim_clock(clockid_t clock);
void shim_count(enum tally_kind kind, enum route route, ssize_t bytes);
/* With the mutex held. */
bool shim_load_engine(void);

/* ---- mounts.c, with the mutex held ---- */

/* The adaptfs mount, or perhaps other FUSE mount, of a file: `path`, or `fd` if that is NULL. */
struct mount *mount_find(dev_t device, int fd, const char *path);
/* Gives ROUTE_DIRECT once the mount has a client that works. `fd` may be -1. */
enum route mount_connect(struct mount *mount, int fd);
/* Ends a client that is of no more use, once no file needs it. */
void mount_tidy(struct mount *mount);
/* These two need no mutex. The first ends every session, and unmaps the pools. */
void mounts_leave(void);
void mounts_close_in_child(void);

/* ---- descriptors.c ---- */

static inline struct descriptor *descriptor_of(int fd)
{
    struct process *process = shim.process;
    return process && fd >= 0 && fd < DESCRIPTORS_MAX ? &process->descriptors[fd] : NULL;
}

/* Inside the shim: finds out what a descriptor is. */
void descriptor_identify(int fd);
/* Inside the shim: the file of a descriptor, which stays until descriptor_put; or NULL. */
struct open_file *descriptor_get(struct descriptor *descriptor);
void descriptor_put(struct descriptor *descriptor);
/* For descriptors that are about to be closed, or have just been made. */
void descriptors_forget(unsigned first, unsigned last);
/* After F_SETFL, which reaches every duplicate. */
void descriptors_reread_flags(void);
/* Before a call that trusts the kernel's size of the file. `mapping` notes that it is mapped. */
void descriptor_hand_to_kernel(int fd, bool mapping);
bool inode_is_mapped(dev_t device, ino_t inode);

static inline bool file_is_mapped(const struct open_file *file)
{
    return inode_is_mapped(file->mount->device, file->inode);
}

/* ---- sharing.c ---- */

/* An era lasts until another process may get this one's descriptions. Read it before an open. */
unsigned sharing_era(void);
/* The era in which a descriptor was opened, or 0. */
unsigned sharing_era_of(int fd);
/* Forgets what a new descriptor's number stood for, and notes its era. Returns `fd`. */
int sharing_note(int fd, unsigned era);
/* Before a call that may give this process's descriptions to another process or program. */
void sharing_begin(void);
/* Inside the shim: client_let_grow, unless the description may be shared. */
int sharing_let_grow(struct open_file *file, int fd);
/* Inside the shim: makes the kernel's size of the file true, and ends the right to grow it. */
void sharing_settle(struct open_file *file, int fd);

/* ---- demand.c, inside the shim ---- */

void demand_begin(struct open_file *file);
/* Notes a call that a lease would have served, and asks for one if they have added up. */
bool demand_lease(struct open_file *file, int fd, bool to_write, uint64_t worth);
/* Notes that the lease has ended, and whether it paid. */
void demand_judge(struct open_file *file, bool closing);

/* ---- transfer.c ---- */

#define AT_POSITION ((off_t)-1)

struct transfer {
    int fd;
    bool writes;
    bool is_plain; /* one piece, which the shim itself has made */
    const struct iovec *pieces;
    int count;
    off_t offset; /* or AT_POSITION */
    /* The call as the program made it. */
    ssize_t (*pass_on)(const struct transfer *transfer);
};

ssize_t transfer_run(const struct transfer *transfer);
/* These answer from a write lease, or give false. */
bool lease_sync(int fd);
bool lease_size(int fd, off_t *size);
bool lease_stat(int fd, struct stat *status);

/* ---- glance.c ---- */

/*
 * A plain read of a fresh descriptor, or an error as client_glance gives them. Sets `to_time` if
 * glance_sample wants to hear how long the kernel then takes.
 */
ssize_t glance_read(const struct transfer *transfer, struct descriptor *descriptor, bool *to_time);
void glance_sample(int fd, uint64_t taken_ns, ssize_t count);

/* ---- paths.c ---- */

struct path_answer {
    struct stat status;
    struct fs_attr attr;
    uint64_t root_attributes, root_mask, mount_id; /* as statx gave them for the mount point */
    bool read_only;
    uid_t uid, euid;
};

/* Gives 0, -ENOENT, or -EAGAIN for the kernel to answer. `flags` are those of fstatat. */
int path_look_up(int directory, const char *path, int flags, struct path_answer *answer);
/* Inside the shim: connects to the mount of an open file, if it is on one, to answer from it. */
void paths_view_mount_of(int fd);
/* After the working directory or the user has changed. */
void paths_recheck(void);

#endif

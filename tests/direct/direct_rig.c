#include "direct_rig.h"

#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

#include "check.h"
#include "direct_client.h"

static const struct fs_caller ROOT = {0};

void owner_open(struct owner *owner)
{
    struct fs_options options = {.store.journal.manual = true};
    assert_ok(fs_open(owner->path, &options, &owner->fs, NULL));
    assert_ok(direct_open(owner->fs, NULL, &owner->direct, NULL));
    owner->life++;
}

static void expect_sound(const char *path)
{
    struct report report = printing_report();
    assert_ok(check_pool(path, &report, NULL, NULL));
    assert_int_equal(report.problems, 0);
}

void owner_create(struct owner *owner, enum pool_medium medium, uint64_t size)
{
    *owner = (struct owner){.path = scratch_path(medium)};
    assert_ok(
        fs_create_pool(owner->path, &(struct pool_recipe){.size = size, .seed = 1}, NULL, NULL));
    owner_open(owner);
}

void owner_crash(struct owner *owner)
{
    direct_close(owner->direct);
    fs_drop(owner->fs);
    expect_sound(owner->path);
    owner_open(owner);
}

void owner_finish(struct owner *owner)
{
    direct_close(owner->direct);
    assert_ok(fs_close(owner->fs));
    expect_sound(owner->path);
    unlink(owner->path);
}

uint64_t owner_free_bytes(struct owner *owner)
{
    struct alloc_usage usage;
    direct_tend(owner->direct);
    assert_ok(fs_settle(owner->fs));
    assert_ok(journal_reclaim(owner->fs->store.journal));
    alloc_usage(owner->fs->store.alloc, &usage);
    return usage.free;
}

struct direct_counters owner_counters(struct owner *owner)
{
    struct direct_counters counters;
    direct_counters(owner->direct, &counters);
    return counters;
}

#define GUARDED(owner, file, use, call)                                                            \
    __extension__({                                                                                \
        assert_ok(direct_enter((owner)->direct, file, use));                                       \
        ssize_t guarded_ = (call);                                                                 \
        direct_leave((owner)->direct, file, use);                                                  \
        assert_ok(guarded_);                                                                       \
        guarded_;                                                                                  \
    })

snode_id owner_make(struct owner *owner, const char *name)
{
    struct fs_attr attr;
    assert_ok(
        fs_make(owner->fs, &ROOT, FS_ROOT, name, &(struct fs_new){.mode = S_IFREG | 0644}, &attr));
    return attr.inode;
}

void owner_write(struct owner *owner, snode_id file, uint64_t offset, const void *from,
                 size_t length)
{
    GUARDED(owner, file, DIRECT_USE_WRITE,
            fs_write(owner->fs, &ROOT, file, offset, from, length, 0));
}

size_t owner_read(struct owner *owner, snode_id file, void *out, size_t capacity)
{
    return (size_t)GUARDED(owner, file, DIRECT_USE_READ,
                           fs_read(owner->fs, file, 0, out, capacity));
}

void owner_truncate(struct owner *owner, snode_id file, uint64_t size)
{
    struct fs_change change = {.set = FS_SET_SIZE, .size = size};
    GUARDED(owner, file, DIRECT_USE_WRITE, fs_setattr(owner->fs, &ROOT, file, &change, NULL));
}

void owner_fallocate(struct owner *owner, snode_id file, int mode, uint64_t offset, uint64_t length)
{
    GUARDED(owner, file, DIRECT_USE_WRITE, fs_fallocate(owner->fs, file, mode, offset, length));
}

struct fs_attr owner_stat(struct owner *owner, snode_id file)
{
    struct fs_attr attr;
    GUARDED(owner, file, DIRECT_USE_ATTRIBUTES, fs_getattr(owner->fs, file, &attr));
    return attr;
}

static int call_owner(void *context, const struct direct_request *request,
                      struct direct_reply *reply)
{
    struct peer *peer = context;
    peer->calls++;
    return peer->owner_life == peer->owner->life ? direct_call(peer->session, request, reply)
                                                 : -ECONNRESET;
}

void peer_begin(struct peer *peer, struct owner *owner, snode_id file)
{
    uint64_t client;
    peer->owner = owner;
    peer->owner_life = owner->life;
    peer->calls = 0;
    peer->port = (struct direct_port){.context = peer, .call = call_owner};
    assert_ok(pool_attach(owner->path, &peer->port.pool, &client, NULL));
    pool_attach_close_fd(peer->port.pool);
    assert_ok(direct_session_begin(owner->direct, client, &peer->session));
    peer->port.board = mmap(NULL, sizeof(struct direct_board), PROT_READ, MAP_SHARED,
                            direct_board_fd(owner->direct), 0);
    assert_ptr_not_equal(peer->port.board, MAP_FAILED);
    direct_file_init(&peer->file, &peer->port, file);
}

void peer_kill(struct peer *peer)
{
    page_map_clear(&peer->file.map);
    page_map_clear(&peer->file.spare);
    pool_close(peer->port.pool);
    munmap((void *)peer->port.board, sizeof(struct direct_board));
    if (peer->owner_life == peer->owner->life)
        direct_session_end(peer->session);
    else
        free(peer->session);
}

/* In three pieces, one of them empty, at an odd border. */
static int split(struct iovec pieces[static 3], const void *bytes, size_t length)
{
    size_t first = length % 3 ? length : length / 3;
    pieces[0] = (struct iovec){(void *)bytes, first};
    pieces[1] = (struct iovec){NULL, 0};
    pieces[2] = (struct iovec){(char *)bytes + first, length - first};
    return first == length ? 1 : 3;
}

ssize_t peer_write(struct peer *peer, uint64_t offset, const void *from, size_t length)
{
    struct iovec pieces[3];
    return direct_file_write(&peer->file, &offset, pieces, split(pieces, from, length));
}

ssize_t peer_read(struct peer *peer, uint64_t offset, void *out, size_t length)
{
    struct iovec pieces[3];
    return direct_file_read(&peer->file, offset, pieces, split(pieces, out, length));
}

void peer_lease(struct peer *peer, enum lease_kind kind)
{
    assert_ok(direct_file_lease(&peer->file, kind, NULL, NULL));
    if (kind == LEASE_WRITE)
        assert_ok(direct_file_let_grow(&peer->file, -1));
}

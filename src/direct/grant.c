/* A client's requests: granting leases, and serving those who hold them. */
#include "direct_owner.h"

#define FILL_STEP_PAGES (4 * MIB / POOL_PAGE)
/* Bounds the work for one list of extents, in a file that has few: 64 GiB. */
#define LIST_PAGES_MAX ((uint64_t)1 << 24)

/* One request, with its stripe locked. */
struct call {
    struct direct *direct;
    struct direct_session *session;
    struct stripe *stripe;
    snode_id file;
    struct lease *lease; /* the one that the request names, or that it has made */
    const struct direct_request *request;
    struct direct_reply *reply;
};

static struct lease *find_lease(const struct call *call, uint64_t id)
{
    struct lease *lease = LIST_FIRST(&call->stripe->leases);
    while (lease &&
           (lease->id != id || lease->session != call->session || lease->file.v != call->file.v))
        lease = LIST_NEXT(lease, link);
    return lease;
}

/* Files whose writes have side effects, or leave copies that must be wiped, stay with the mount. */
static int check_file(struct call *call, bool to_write)
{
    struct fs *fs = call->direct->fs;
    struct fs_attr attr;
    TRY(fs_getattr(fs, call->file, &attr));
    call->reply->file_size = attr.size;
    call->reply->file_pages = attr.blocks / (POOL_PAGE / S_BLKSIZE);
    if (!S_ISREG(attr.mode))
        return -EPERM;
    if (!to_write)
        return 0;
    if (fs->options.read_only || pool_failure(fs->store.pool))
        return -EROFS;
    if (attr.mode & (S_ISUID | S_ISGID) ||
        attr.flags & (FS_FLAG_IMMUTABLE | FS_FLAG_APPEND | FS_FLAG_SECURE) || attr.has_capability)
        return -EPERM;
    return 0;
}

/* Adds a lease with nothing in its way and nobody using its file. */
static int claim(struct call *call, enum lease_kind kind, enum direct_use use)
{
    call->lease = lease_add(call->direct, call->session, call->file, kind);
    if (!call->lease)
        return -ENOMEM;
    call->reply->lease = call->lease->id;
    TRY(stripe_make_way(call->direct, call->file, use, call->lease));
    return stripe_drain(call->stripe);
}

static int list_extents(struct fs *fs, struct tx *tx, snode_id file, uint64_t page, uint64_t end,
                        struct direct_reply *reply)
{
    reply->extent_count = 0;
    while (page < end && reply->extent_count < DIRECT_EXTENTS_MAX) {
        struct data_run run;
        TRY(data_run_at(fs->data, tx, file, page, end, &run));
        if (run.state != DATA_HOLE)
            reply->extents[reply->extent_count++] = (struct direct_extent){
                (uint32_t)page, (uint32_t)(run.at.v / POOL_PAGE), (uint32_t)run.pages, run.state};
        page += run.pages;
    }
    reply->end = page;
    return 0;
}

static int reply_with_extents(struct call *call, snode_id file, uint64_t page, uint64_t end)
{
    return TX_READ(journal_of(call->direct), tx,
                   list_extents(call->direct->fs, tx, file, page, end, call->reply));
}

static int take_word(struct call *call)
{
    struct lease *lease = call->lease;
    uint64_t *words = call->direct->board->words;
    for (unsigned i = 0; i < DIRECT_BOARD_WORDS && !lease->word; i++) {
        uint64_t *word = &words[(lease->id + i) % DIRECT_BOARD_WORDS], unused = 0;
        if (__atomic_compare_exchange_n(word, &unused, lease->id, false, __ATOMIC_SEQ_CST,
                                        __ATOMIC_RELAXED))
            lease->word = word;
    }
    if (!lease->word)
        return -ENOLCK;
    call->reply->place = (uint64_t)(lease->word - words);
    return 0;
}

static int lease_read(struct call *call)
{
    TRY(claim(call, LEASE_READ, DIRECT_USE_READ));
    TRY(check_file(call, false));
    TRY(take_word(call));
    call->lease->stage = STAGE_ACTIVE;
    COUNT(call->direct, read_leases, 1);
    return 0;
}

static int ask_write(struct call *call)
{
    TRY(check_file(call, true));
    return claim(call, LEASE_WRITE, DIRECT_USE_WRITE);
}

/* Clients store straight to the file's pages, so no live record may cover them (J5). */
static int retire_records(struct direct *direct)
{
    return pool_of(direct)->medium == POOL_FILE ? 0 : journal_checkpoint(journal_of(direct));
}

/* The kernel may need requests served to drop its pages, so the stripe is unlocked meanwhile. */
static int drop_pages(struct call *call, uint64_t offset, uint64_t length)
{
    const struct direct_host *host = &call->direct->host;
    if (!host->drop_pages)
        return 0;
    pthread_mutex_unlock(&call->stripe->mutex);
    int result = host->drop_pages(host->context, call->file, offset, length);
    pthread_mutex_lock(&call->stripe->mutex);
    return result;
}

static int take_write(struct call *call)
{
    struct lease *lease = call->lease;
    TRY(check_file(call, true));
    TRY(drop_pages(call, 0, 0));
    if (lease->stage != STAGE_ASKED)
        return -EAGAIN;
    TRY(retire_records(call->direct));
    TRY(lease_create(call->direct, lease));
    lease->stage = STAGE_ACTIVE;
    lease->changed_at = monotonic_ns();
    call->reply->place = lease->state.log_at;
    call->reply->salt = lease->state.salt;
    COUNT(call->direct, write_leases, 1);
    keeper_wake(call->direct);
    return 0;
}

static int pin(struct call *call)
{
    if (call->direct->fs->options.read_only)
        return -EROFS;
    TRY(claim(call, LEASE_PIN, DIRECT_USE_READ));
    TRY(check_file(call, false));
    TRY(lease_create(call->direct, call->lease));
    call->lease->stage = STAGE_ACTIVE;
    COUNT(call->direct, pins, 1);
    return 0;
}

static int fold(struct call *call)
{
    TRY(lease_fold(call->direct, call->lease));
    return call->lease->bad ? -EAGAIN : 0;
}

static int map(struct call *call)
{
    uint64_t first = call->request->first;
    if (first >= DATA_PAGES_MAX)
        return -EINVAL;
    if (call->lease->kind == LEASE_WRITE)
        TRY(fold(call));
    TRY(check_file(call, false));
    /* Describing holes costs the client memory, so stop a little past the end of the file. */
    uint64_t end = MAX(first, call->reply->file_size / POOL_PAGE) + 32 * WINDOW_PAGES;
    end = MIN(MIN(end, first + LIST_PAGES_MAX), DATA_PAGES_MAX);
    return reply_with_extents(call, call->file, first, end);
}

static int supply(struct call *call)
{
    struct lease *lease = call->lease;
    TRY(fold(call));
    TRY(lease_supply(call->direct, lease, call->request->first, call->request->count));
    return reply_with_extents(call, lease->snode, call->request->first, lease->spare_end);
}

/* Syncing takes milliseconds, which the files that share the stripe should not wait for. */
static int sync_pool(struct call *call)
{
    pthread_mutex_unlock(&call->stripe->mutex);
    int result = journal_sync(journal_of(call->direct));
    pthread_mutex_lock(&call->stripe->mutex);
    return result;
}

static int sync_file(struct call *call)
{
    TRY(fold(call));
    return sync_pool(call);
}

/* Writes zeros to the first pages from `page` on if they are not written, and says where it got. */
static int fill_step(struct data *data, struct tx *tx, snode_id file, uint64_t page, uint64_t *next)
{
    struct data_info info;
    struct data_run run;
    TRY(data_stat(data, tx, file, &info));
    uint64_t end = divide_up(info.size, POOL_PAGE);
    *next = DATA_PAGES_MAX;
    if (page >= end)
        return 0;
    TRY(data_run_at(data, tx, file, page, end, &run));
    *next = page + (run.state == DATA_WRITTEN ? run.pages : MIN(run.pages, FILL_STEP_PAGES));
    if (run.state == DATA_WRITTEN)
        return 0;
    return data_write(data, tx, file, page * POOL_PAGE, NULL,
                      MIN(*next * POOL_PAGE, info.size) - page * POOL_PAGE);
}

/* No byte of the file changes, so nobody needs to make way. */
static int fill(struct call *call)
{
    struct direct *direct = call->direct;
    TRY(check_file(call, true));
    pthread_mutex_unlock(&call->stripe->mutex);
    int result = 0;
    for (uint64_t page = 0, next = 0; result >= 0 && page < DATA_PAGES_MAX;) {
        result = TX_WRITE(journal_of(direct), tx,
                          fill_step(direct->fs->data, tx, call->file, page, &next));
        page = result == 0 ? next : page;
    }
    if (result == 0)
        result = retire_records(direct);
    pthread_mutex_lock(&call->stripe->mutex);
    return result;
}

static int publish_in(struct fs *fs, struct tx *tx, snode_id file)
{
    struct timespec now;
    clock_gettime(CLOCK_REALTIME, &now);
    return fs_touch_written(fs, tx, file, now);
}

static int publish(struct call *call)
{
    struct direct *direct = call->direct;
    const struct direct_request *request = call->request;
    if (request->first > DATA_SIZE_MAX || request->count > DATA_SIZE_MAX)
        return -EINVAL;
    TRY(check_file(call, true));
    /* Read leases may take pages for holes that have been filled since. */
    TRY(stripe_make_way(direct, call->file, DIRECT_USE_WRITE, NULL));
    TRY(TX_WRITE(journal_of(direct), tx, publish_in(direct->fs, tx, call->file)));
    /* An older write through the mount must not be replayed over the client's stores. */
    TRY(retire_records(direct));
    TRY(sync_pool(call));
    return drop_pages(call, request->first, request->count);
}

static int release(struct call *call)
{
    struct lease *lease = call->lease;
    call->lease = NULL;
    if (!lease || lease_release(call->direct, lease) == 0)
        return 0;
    /* The background thread tries again. */
    lease->session = NULL;
    keeper_wake(call->direct);
    return 0;
}

#define KIND(kind) (1U << (kind))

static const struct {
    int (*serve)(struct call *call);
    unsigned kinds; /* of the lease that the request must name; 0 if it needs none */
    enum lease_stage stage;
    bool grants; /* so the lease goes if the request fails */
} operations[DIRECT_OPERATIONS] = {
    [DIRECT_LEASE_READ] = {lease_read, 0, STAGE_ACTIVE, true},
    [DIRECT_ASK_WRITE] = {ask_write, 0, STAGE_ACTIVE, true},
    [DIRECT_TAKE_WRITE] = {take_write, KIND(LEASE_WRITE), STAGE_ASKED, true},
    [DIRECT_PIN] = {pin, 0, STAGE_ACTIVE, true},
    [DIRECT_MAP] = {map, KIND(LEASE_READ) | KIND(LEASE_WRITE) | KIND(LEASE_PIN), STAGE_ACTIVE,
                    false},
    [DIRECT_SUPPLY] = {supply, KIND(LEASE_WRITE), STAGE_ACTIVE, false},
    [DIRECT_FOLD] = {fold, KIND(LEASE_WRITE), STAGE_ACTIVE, false},
    [DIRECT_SYNC] = {sync_file, KIND(LEASE_WRITE), STAGE_ACTIVE, false},
    [DIRECT_FILL] = {fill, KIND(LEASE_PIN), STAGE_ACTIVE, false},
    [DIRECT_PUBLISH] = {publish, KIND(LEASE_PIN), STAGE_ACTIVE, false},
    [DIRECT_RELEASE] = {release, 0, STAGE_ACTIVE, false},
    [DIRECT_GROW] = {take_word, KIND(LEASE_WRITE), STAGE_ACTIVE, false},
};

static int serve(struct call *call)
{
    uint32_t number = call->request->operation;
    unsigned kinds = operations[number].kinds;
    if (kinds || number == DIRECT_RELEASE)
        call->lease = find_lease(call, call->request->lease);
    if (kinds && !call->lease)
        return -EAGAIN;
    if (kinds && !(kinds & KIND(call->lease->kind)))
        return -EINVAL;

    bool in_stage = !kinds || call->lease->stage == operations[number].stage;
    int result = in_stage ? operations[number].serve(call) : -EAGAIN;
    if (result < 0 && operations[number].grants && call->lease && !call->lease->snode.v)
        (void)lease_release(call->direct, call->lease);
    return result;
}

int direct_call(struct direct_session *session, const struct direct_request *request,
                struct direct_reply *reply)
{
    struct call call = {
        .direct = session->direct,
        .session = session,
        .stripe = stripe_of(session->direct, SNODE(request->inode)),
        .file = SNODE(request->inode),
        .request = request,
        .reply = reply,
    };
    memset(reply, 0, offsetof(struct direct_reply, extents));
    if (request->operation == 0 || request->operation >= DIRECT_OPERATIONS || request->inode == 0 ||
        request->inode >= SNODE_LIMIT)
        return -EINVAL;
    pthread_mutex_lock(&call.stripe->mutex);
    int result = serve(&call);
    pthread_mutex_unlock(&call.stripe->mutex);
    reply->pool_size = pool_size(pool_of(call.direct));
    return result;
}

ssize_t direct_read_for(struct direct_session *session, snode_id inode, uint64_t offset, void *out,
                        size_t length)
{
    struct direct *direct = session->direct;
    struct stripe *stripe = stripe_of(direct, inode);
    pthread_mutex_lock(&stripe->mutex);
    __atomic_fetch_add(&stripe->claims, 1, __ATOMIC_SEQ_CST);
    ssize_t result = stripe_make_way(direct, inode, DIRECT_USE_READ, NULL);
    /* Elsewhere the read is validated, but on `file` an overwrite lands before it commits. */
    if (result == 0 && pool_of(direct)->medium == POOL_FILE)
        result = stripe_drain(stripe);
    if (result == 0)
        result = fs_read(direct->fs, inode, offset, out, length);
    __atomic_fetch_sub(&stripe->claims, 1, __ATOMIC_SEQ_CST);
    pthread_mutex_unlock(&stripe->mutex);
    return result;
}

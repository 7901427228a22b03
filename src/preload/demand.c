/*
 * When a lease is worth asking for. Calls through the kernel earn credit, the time that a lease
 * would have saved, and a lease is bought when that reaches its price. Each lease that ends before
 * it has paid doubles the price, so a file or a program that gains nothing soon stops trying.
 */
#include <sys/mman.h>

#include "shim.h"

/* About what it costs to get a lease and give it back. */
#define PRICE_NS ((uint64_t)400000)
#define PRICE_MAX_NS (2048 * PRICE_NS)
#define CAUTION_MAX 6U
/* Under --eager, the most calls between tries. */
#define EAGER_PRICE_MAX 4U

static uint64_t first_price(void)
{
    return shim.eager ? 1 : PRICE_NS << LOAD(shim.process->caution);
}

void demand_begin(struct open_file *file)
{
    for (size_t i = 0; i < COUNT_OF(file->demand); i++)
        file->demand[i] = (struct demand){.price = first_price(), .route = ROUTE_NOT_BUSY};
}

static void back_off(struct demand *demand, enum route route)
{
    STORE(demand->price, MIN(2 * LOAD(demand->price), shim.eager ? EAGER_PRICE_MAX : PRICE_MAX_NS));
    STORE(demand->route, route);
}

void demand_judge(struct open_file *file, bool closing)
{
    enum lease_kind held = __atomic_exchange_n(&file->held, 0, __ATOMIC_RELAXED);
    if (!held)
        return;
    struct demand *demand = &file->demand[held == LEASE_WRITE];
    uint64_t saved = LOAD(file->saved);
    unsigned caution = LOAD(shim.process->caution);
    if (saved < PRICE_NS) {
        back_off(demand, ROUTE_CONTESTED);
        STORE(shim.process->caution, MIN(caution + closing, CAUTION_MAX));
        return;
    }
    STORE(shim.process->caution, caution - (caution > 0));
    STORE(demand->price, first_price());
    STORE(demand->route, ROUTE_CONTESTED);
    /* The next lease is likely to pay as well, so what this one earned goes towards it. */
    STORE(demand->credit, saved - PRICE_NS);
}

static enum route prepare(struct open_file *file, int fd)
{
    int cancel_state = shim_lock();
    enum route route = mount_connect(file->mount, fd);
    if (route == ROUTE_DIRECT && !file->direct) {
        struct direct_file *direct =
            mmap(NULL, sizeof(*direct), PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
        if (direct == MAP_FAILED) {
            route = ROUTE_NO_ROOM;
        } else {
            shim.engine->direct_file_init(direct, &file->mount->client->port, SNODE(file->inode));
            __atomic_store_n(&file->direct, direct, __ATOMIC_RELEASE);
        }
    }
    shim_unlock(cancel_state);
    return route;
}

static enum route ask(struct open_file *file, int fd, enum lease_kind kind)
{
    if (!shim_owns_process())
        return ROUTE_UNUSUAL;
    enum route route = prepare(file, fd);
    if (route != ROUTE_DIRECT)
        return route;
    switch (shim.engine->client_lease(file->direct, kind, fd)) {
    case 0:
        return ROUTE_DIRECT;
    case -EAGAIN:
    case -EBUSY:
        return ROUTE_CONTESTED;
    case -EPERM:
    case -ETXTBSY:
        return ROUTE_SPECIAL_FILE;
    case -ENOSPC:
    case -ENOMEM:
    case -ENOLCK:
        return ROUTE_NO_ROOM;
    default:
        return ROUTE_NOT_OFFERED;
    }
}

bool demand_lease(struct open_file *file, int fd, bool to_write, uint64_t worth)
{
    struct demand *demand = &file->demand[to_write];
    ADD(demand->credit, shim.eager ? 1 : worth);
    if (LOAD(demand->credit) < LOAD(demand->price))
        return false;
    STORE(demand->credit, 0);
    enum lease_kind kind = to_write ? LEASE_WRITE : LEASE_READ;
    enum route route = ask(file, fd, kind);
    if (route != ROUTE_DIRECT) {
        back_off(demand, route);
        return false;
    }
    STORE(file->saved, 0);
    __atomic_store_n(&file->held, kind, __ATOMIC_RELEASE);
    return true;
}

#include "intents.h"

#include <stdlib.h>
#include <string.h>

void intents_init(struct intents *intents)
{
    pthread_mutex_init(&intents->mutex, NULL);
    intents->count = 0;
}

void intents_destroy(struct intents *intents)
{
    pthread_mutex_destroy(&intents->mutex);
}

/* The count if there is none. */
static unsigned index_of(const struct intents *intents, pid_t thread)
{
    unsigned index = 0;
    while (index < intents->count && intents->waiting[index]->thread != thread)
        index++;
    return index;
}

static struct intent *remove_at(struct intents *intents, unsigned index)
{
    struct intent *removed = intents->waiting[index];
    intents->waiting[index] =
        intents->waiting[__atomic_sub_fetch(&intents->count, 1, __ATOMIC_RELAXED)];
    return removed;
}

int intents_set(struct intents *intents, const struct intent *intent, const void *bytes)
{
    struct intent *copy = intent->length ? malloc(sizeof(*copy) + intent->length) : NULL;
    if (copy) {
        *copy = *intent;
        memcpy(copy->bytes, bytes, intent->length);
    }
    pthread_mutex_lock(&intents->mutex);
    unsigned index = index_of(intents, intent->thread);
    if (index < intents->count)
        free(remove_at(intents, index));
    bool kept = copy && intents->count < INTENTS_MAX;
    if (kept)
        intents->waiting[__atomic_fetch_add(&intents->count, 1, __ATOMIC_RELEASE)] = copy;
    pthread_mutex_unlock(&intents->mutex);
    if (!kept)
        free(copy);
    return kept || !intent->length ? 0 : -ENOBUFS;
}

struct intent *intents_take(struct intents *intents, const struct intent *part, const void *bytes)
{
    if (!__atomic_load_n(&intents->count, __ATOMIC_ACQUIRE))
        return NULL;
    pthread_mutex_lock(&intents->mutex);
    unsigned index = index_of(intents, part->thread);
    struct intent *found = index < intents->count ? intents->waiting[index] : NULL;
    bool fits = found && found->inode.v == part->inode.v && found->length >= part->length &&
                memcmp(found->bytes, bytes, part->length) == 0;
    found = fits ? remove_at(intents, index) : NULL;
    pthread_mutex_unlock(&intents->mutex);
    return found;
}

void intents_drop(struct intents *intents, const void *owner)
{
    pthread_mutex_lock(&intents->mutex);
    for (unsigned index = intents->count; index-- > 0;) {
        if (intents->waiting[index]->owner == owner)
            free(remove_at(intents, index));
    }
    pthread_mutex_unlock(&intents->mutex);
}

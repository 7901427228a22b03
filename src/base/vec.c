/* Growable arrays. */
#include "base.h"

#include <stdlib.h>
#include <string.h>

int vec_reserve(struct vec *vec, size_t item_size, size_t more)
{
    if (vec->capacity - vec->count >= more)
        return 0;
    size_t needed = 0;
    if (__builtin_add_overflow(vec->count, more, &needed))
        return -ENOMEM;
    size_t capacity = MAX(needed, MAX(vec->capacity * 2, 16));
    size_t bytes = 0;
    if (__builtin_mul_overflow(capacity, item_size, &bytes))
        return -ENOMEM;
    void *items = realloc(vec->on_heap ? vec->items : NULL, bytes);
    if (!items)
        return -ENOMEM;
    if (!vec->on_heap && vec->count > 0)
        memcpy(items, vec->items, vec->count * item_size);
    *vec = (struct vec){items, vec->count, capacity, true};
    return 0;
}

void vec_free(struct vec *vec)
{
    if (vec->on_heap)
        free(vec->items);
    *vec = (struct vec){0};
}

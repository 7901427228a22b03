/*
 * Small things that every layer needs: errors, hashes, growable arrays, text and RCU.
 *
 * Throughout the project a function that can fail returns 0 or more, or a negative errno.
 */
#ifndef ADAPT_BASE_H
#define ADAPT_BASE_H

#include <assert.h>
#include <errno.h>
#include <stdarg.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <sys/param.h>

static_assert(__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__,
              "pool structures are little-endian and are used without conversion");

#define KIB ((uint64_t)1 << 10)
#define MIB ((uint64_t)1 << 20)
#define GIB ((uint64_t)1 << 30)
#define TIB ((uint64_t)1 << 40)

#define COUNT_OF(array) (sizeof(array) / sizeof((array)[0]))
#define MUST_CHECK __attribute__((warn_unused_result))
#define PRINTF_LIKE(string, first) __attribute__((format(printf, string, first)))

/* Returns from the calling function if the call gives a negative errno. */
#define TRY(call)                                                                                  \
    do {                                                                                           \
        int try_result_ = (call);                                                                  \
        if (try_result_ < 0)                                                                       \
            return try_result_;                                                                    \
    } while (0)

static inline uint64_t divide_up(uint64_t value, uint64_t unit)
{
    return (value + unit - 1) / unit;
}

static inline uint64_t round_up(uint64_t value, uint64_t unit)
{
    return divide_up(value, unit) * unit;
}

static inline uint64_t round_down(uint64_t value, uint64_t unit)
{
    return value / unit * unit;
}

/* ---- Messages for people ---- */

/* Why something that a user asked for failed: the thing, the cause and the remedy, on one line. */
struct error {
    char text[1024];
};

/* Fills in `error`, which may be NULL, and returns `code`. */
int error_set(struct error *error, int code, const char *format, ...) PRINTF_LIKE(3, 4);

/* Where checks send their findings. `emit` may be NULL. */
struct report {
    void (*emit)(void *context, const char *line);
    void *context;
    uint64_t problems;
};

void report_problem(struct report *report, const char *format, ...) PRINTF_LIKE(2, 3);

/*
 * Copies arbitrary bytes as text that is safe on a terminal. Printable UTF-8 stays, a backslash is
 * doubled and every other byte becomes \xNN, so the bytes can be recovered. The result is cut short
 * if `capacity` is under TEXT_ESCAPED_SIZE(length). Returns `out`.
 */
#define TEXT_ESCAPED_SIZE(length) (4 * (length) + 1)
char *text_escape(char *out, size_t capacity, const void *bytes, size_t length);

/* A C string, escaped for a message. The result lives until the end of the enclosing block. */
#define ESCAPED(string) text_escape((char[512]){0}, 512, (string), __builtin_strlen(string))

/* Reads a size as people type it: 4G, 4g, 4GiB, 4GB, 1.5G or plain bytes, in powers of 1024. */
int size_parse(const char *text, uint64_t *size, struct error *error) MUST_CHECK;

/* Writes a size such as "1.5 GiB" and returns `out`. */
char *size_format(char out[static 24], uint64_t size);
#define SIZE_TEXT(size) size_format((char[24]){0}, (size))

/* ---- Hashes, chance and time ---- */

/* XXH3, for checksums and name hashes. Its results are part of the pool format. */
uint64_t hash_bytes(const void *bytes, size_t length, uint64_t seed);

/* Spreads the bits of one number, reversibly. Its results are part of the pool format. */
static inline uint64_t hash_mix(uint64_t value)
{
    value = (value ^ (value >> 32)) * 0x9e3779b97f4a7c15U;
    value = (value ^ (value >> 29)) * 0xbf58476d1ce4e5b9U;
    return value ^ (value >> 32);
}

int random_bytes(void *out, size_t length) MUST_CHECK;
uint64_t monotonic_ns(void);

/* ---- Growable arrays ---- */

/* Items of one size. All zeros is an empty array; vec_init lends it storage to use first. */
struct vec {
    void *items;
    size_t count;
    size_t capacity;
    bool on_heap;
};

static inline void vec_init(struct vec *vec, void *storage, size_t capacity)
{
    *vec = (struct vec){.items = storage, .capacity = capacity};
}

/* Makes room for `more` items beyond the count. */
int vec_reserve(struct vec *vec, size_t item_size, size_t more) MUST_CHECK;
void vec_free(struct vec *vec);

/* Appends `count` uninitialised items and returns the first, or NULL when memory is short. */
static inline void *vec_append(struct vec *vec, size_t item_size, size_t count)
{
    if (vec->capacity - vec->count < count && vec_reserve(vec, item_size, count) < 0)
        return NULL;
    void *first = (char *)vec->items + vec->count * item_size;
    vec->count += count;
    return first;
}

/* ---- Threads ---- */

/* Starts a named background thread that receives no asynchronous signals. */
int thread_start(unsigned long *thread, const char *name, void *(*run)(void *), void *argument);

/*
 * Read-side sections of liburcu, which nest and need no registration. rcu_wait returns once every
 * section that had begun has ended, so it must not be called inside one.
 */
void rcu_enter(void);
void rcu_leave(void);
void rcu_wait(void);
bool rcu_inside(void);

/*
 * Copies bytes that another thread may be changing, for a reader that validates them afterwards.
 * The race is intended, and hidden from the thread sanitizer.
 */
#if defined(__SANITIZE_THREAD__)
#define ADAPT_THREAD_SANITIZER 1
#elif defined(__has_feature)
#if __has_feature(thread_sanitizer)
#define ADAPT_THREAD_SANITIZER 1
#endif
#endif
#ifdef ADAPT_THREAD_SANITIZER
void copy_racy(void *out, const void *from, size_t length);
uint64_t load_racy(const uint64_t *word);
#else
#define load_racy(word) __atomic_load_n(word, __ATOMIC_ACQUIRE)
#define copy_racy(out, from, length) ((void)__builtin_memcpy(out, from, length))
#endif

#endif

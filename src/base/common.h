/* The few words that every layer uses. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "libc/libc.h"

#define KIB ((size_t)1 << 10)
#define MIB ((size_t)1 << 20)
#define GIB ((size_t)1 << 30)

/* Every block's address and size is a multiple of this. */
#define GRANULE ((size_t)16)

#define LIKELY(condition) __builtin_expect(!!(condition), 1)
#define UNLIKELY(condition) __builtin_expect(!!(condition), 0)
#define ASSUME(condition) ((condition) ? (void)0 : __builtin_unreachable())
#define ALWAYS_INLINE inline __attribute__((always_inline))
#define NOINLINE __attribute__((noinline))
#define COLD __attribute__((cold, noinline))
#define AT_START __attribute__((section(".text.startup"))) /* see layout.ld */
#define EXPORT __attribute__((visibility("default")))
#define HIDDEN __attribute__((visibility("hidden"))) /* spares a variable the GOT */
#define PRINTF_LIKE(position) __attribute__((format(printf, position, (position) + 1)))

/* The other TLS models may call malloc on first access. */
#define THREAD_LOCAL __thread __attribute__((tls_model("initial-exec")))

#define COUNT_OF(array) (sizeof(array) / sizeof((array)[0]))
#define CONTAINER_OF(pointer, Type, member) ((Type *)((char *)(pointer)-offsetof(Type, member)))

/* For fields that one thread writes and others read. The relaxed ones are plain moves. */
#define LOAD(field) __atomic_load_n(&(field), __ATOMIC_RELAXED)
#define STORE(field, value) __atomic_store_n(&(field), value, __ATOMIC_RELAXED)
#define LOAD_ACQUIRE(field) __atomic_load_n(&(field), __ATOMIC_ACQUIRE)
#define STORE_RELEASE(field, value) __atomic_store_n(&(field), value, __ATOMIC_RELEASE)
#define ATOMIC_ADD(field, amount) __atomic_add_fetch(&(field), amount, __ATOMIC_RELAXED)
#define ATOMIC_SUBTRACT(field, amount) __atomic_sub_fetch(&(field), amount, __ATOMIC_RELAXED)
#define COMPILER_FENCE() __atomic_signal_fence(__ATOMIC_SEQ_CST)
#define FULL_FENCE() __sync_synchronize()

/* The bytes from start up to, but not including, end. */
typedef struct Span {
    char *start;
    char *end;
} Span;

static inline size_t span_size(Span span) {
    return (size_t)(span.end - span.start);
}

static inline bool span_contains(Span span, const void *address) {
    return (uintptr_t)address - (uintptr_t)span.start < span_size(span);
}

static inline size_t min_size(size_t a, size_t b) {
    return a < b ? a : b;
}

static inline size_t max_size(size_t a, size_t b) {
    return a > b ? a : b;
}

static inline size_t clamp_size(size_t value, size_t low, size_t high) {
    return min_size(max_size(value, low), high);
}

/* a - b, or 0 where that would be negative. */
static inline size_t excess(size_t a, size_t b) {
    return a > b ? a - b : 0;
}

static inline bool is_power_of_two(size_t value) {
    return value != 0 && (value & (value - 1)) == 0;
}

static inline unsigned floor_log2(uint64_t value) {
    return 63U - (unsigned)__builtin_clzll(value);
}

static inline size_t round_down(size_t value, size_t power_of_two) {
    return value & ~(power_of_two - 1);
}

static inline size_t round_up(size_t value, size_t power_of_two) {
    return round_down(value + power_of_two - 1, power_of_two);
}

static inline char *align_down(const void *address, size_t alignment) {
    return (char *)round_down((uintptr_t)address, alignment);
}

static inline char *align_up(const void *address, size_t alignment) {
    return (char *)round_up((uintptr_t)address, alignment);
}

static inline bool is_aligned(const void *address, size_t alignment) {
    return ((uintptr_t)address & (alignment - 1)) == 0;
}

typedef struct Product {
    uint64_t low;
    uint64_t high;
} Product;

static ALWAYS_INLINE Product multiply(uint64_t a, uint64_t b) {
    Product product;
#if defined(__x86_64__) /* with __int128, gcc needs two more registers */
    __asm__("mulq %3" : "=a"(product.low), "=d"(product.high) : "0"(a), "r"(b) : "cc");
#else
    product = (Product){a * b, (uint64_t)((unsigned __int128)a * b >> 64)};
#endif
    return product;
}

/* Fibonacci hashing: every bit of the value reaches the 32 bits that are returned. */
#define GOLDEN_RATIO 0x9e3779b97f4a7c15ULL
static inline uint32_t hash_word(uint64_t value) {
    return (uint32_t)(value * GOLDEN_RATIO >> 32);
}

/* Raises a shared high-water mark. */
static inline void raise_to(size_t *mark, size_t value) {
    size_t seen = LOAD(*mark);
    while (seen < value && !__atomic_compare_exchange_n(mark, &seen, value, true, __ATOMIC_RELAXED,
                                                        __ATOMIC_RELAXED)) {
    }
}

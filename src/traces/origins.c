#include "traces/origins.h"

#include <alloca.h>
#include <errno.h>
#include <string.h>

#include "base/lock.h"
#include "memory/kernel.h"
#include "options/options.h"
#include "traces/own_work.h"
#include "traces/spare_stack.h"

#define CHUNK (256 * KIB)

/* Each change is published by one store, so a fork leaves nothing half done. */
static Lock lock;
static Origin **buckets;
static Origin unknown;
static Origin *newest = &unknown;
static char *chunk;
static size_t chunk_used = CHUNK;

/* Samples have few stacks, and a small table keeps few pages resident. */
static size_t bucket_count(void) {
    return options_trace_every_block() ? (size_t)1 << 19 : (size_t)1 << 13;
}

Origin *origins_newest(void) {
    return LOAD_ACQUIRE(newest);
}

static uint32_t hash_of(const Stack *stack) {
    uint64_t hash = 0;
    for (size_t i = 0; i < stack->depth; i++)
        hash = (hash << 7 | hash >> 57) + (uintptr_t)stack->frames[i];
    return hash_word(hash ^ hash >> 32);
}

static Origin *find(const Stack *stack, uint32_t hash) {
    Origin **table = LOAD_ACQUIRE(buckets);
    Origin *origin = table ? LOAD_ACQUIRE(table[hash & (bucket_count() - 1)]) : NULL;
    for (; origin; origin = origin->next_in_bucket)
        if (origin->hash == hash && origin->depth == stack->depth &&
            origin->function == stack->function &&
            memcmp(origin->frames, stack->frames, stack->depth * sizeof *stack->frames) == 0)
            break;
    return origin;
}

static Origin *add(const Stack *stack, uint32_t hash) {
    size_t size = sizeof(Origin) + stack->depth * sizeof *stack->frames;
    if (!buckets)
        STORE_RELEASE(buckets, kernel_map_sparse(bucket_count() * sizeof(Origin *)));
    char *fresh = chunk_used + size > CHUNK ? kernel_map(CHUNK) : NULL;
    if (fresh) {
        STORE_RELEASE(chunk, fresh);
        STORE_RELEASE(chunk_used, 0);
    }
    if (!buckets || chunk_used + size > CHUNK)
        return &unknown;
    Origin *origin = (Origin *)(chunk + chunk_used);
    Origin **bucket = &buckets[hash & (bucket_count() - 1)];
    chunk_used += size;
    *origin = (Origin){.next_in_bucket = *bucket,
                       .older = newest,
                       .hash = hash,
                       .number = newest->number + 1,
                       .function = stack->function,
                       .depth = stack->depth};
    memcpy(origin->frames, stack->frames, stack->depth * sizeof *stack->frames);
    STORE_RELEASE(newest, origin);
    STORE_RELEASE(*bucket, origin);
    return origin;
}

Origin *origin_of(const Stack *stack) {
    uint32_t hash = hash_of(stack);
    Origin *origin = find(stack, hash);
    if (origin)
        return origin;
    lock_acquire(&lock);
    origin = find(stack, hash) ?: add(stack, hash);
    lock_release(&lock);
    return origin;
}

static void capture(void *argument) {
    Trace *trace = argument;
    Stack stack = {trace->function, 0,
                   alloca((stack_depth_limit() + OWN_FRAMES) * sizeof *stack.frames)};
    stack_capture(&stack, trace->caller);
    trace->origin = origin_of(&stack);
}

Origin *trace_origin(Trace *trace) {
    if (trace->origin)
        return trace->origin;
    int saved_errno = errno;
    if (in_own_work()) {
        const char *frame = (const char *)trace->caller - 1;
        trace->origin = origin_of(&(Stack){trace->function, 1, &frame});
    } else {
        own_work_begin();
        spare_stack_run(capture, trace);
        own_work_end();
    }
    errno = saved_errno;
    return trace->origin;
}

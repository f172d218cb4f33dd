#include "observers/tracker.h"

#include <string.h>

#include "base/lock.h"
#include "base/log.h"
#include "memory/kernel.h"

#define ORIGIN_BUCKETS ((size_t)1 << 15)
#define ORIGIN_CHUNK (256 * KIB)
#define FIRST_CAPACITY ((size_t)1024)
#define FILTER_CELLS ((size_t)1 << 14)

static Lock lock;
static TrackedTable table; /* open addressing, at most half full */
static size_t tracked_count;

/* How many tracked blocks hash to each cell. Most frees find 0 here, and skip the lock. */
static uint32_t *filter;

static Origin **buckets;
static Origin *newest;
static Span origin_space;
static bool has_lost_track;

/* They are mapped only when needed, because mlockall would count them in every process. */
static bool ensure_tables(void) {
    if (!buckets)
        buckets = kernel_map(ORIGIN_BUCKETS * sizeof(Origin *));
    if (!filter)
        STORE_RELEASE(filter, kernel_map(FILTER_CELLS * sizeof *filter));
    return buckets && filter;
}

static uint32_t *filter_cell(const void *p) {
    return &filter[hash_word((uintptr_t)p) % FILTER_CELLS];
}

static size_t home_of(const TrackedTable *blocks, const void *p) {
    return (size_t)((uint64_t)hash_word((uintptr_t)p / GRANULE) * blocks->capacity >> 32);
}

/* The block's entry, or the empty one where it would go. */
static Tracked *probe(const TrackedTable *blocks, const void *p) {
    size_t index = home_of(blocks, p);
    while (blocks->entries[index].address && blocks->entries[index].address != p)
        index = (index + 1) & (blocks->capacity - 1);
    return &blocks->entries[index];
}

Tracked *tracker_find(const TrackedTable *blocks, const void *p) {
    Tracked *entry = blocks->capacity > 0 ? probe(blocks, p) : NULL;
    return entry && entry->address ? entry : NULL;
}

static bool reserve_entry(void) {
    if (2 * tracked_count < table.capacity)
        return true;
    TrackedTable larger = {.capacity = max_size(2 * table.capacity, FIRST_CAPACITY)};
    larger.entries = kernel_map(larger.capacity * sizeof(Tracked));
    if (!larger.entries)
        return false;
    for (size_t i = 0; i < table.capacity; i++)
        if (table.entries[i].address)
            *probe(&larger, table.entries[i].address) = table.entries[i];
    /* In this order, the table is safe to use in a child that was forked at any moment. */
    TrackedTable smaller = table;
    STORE_RELEASE(table.entries, larger.entries);
    STORE_RELEASE(table.capacity, larger.capacity);
    if (smaller.entries)
        kernel_unmap(smaller.entries, smaller.capacity * sizeof(Tracked));
    return true;
}

/* Moves later entries into the gap where that keeps them reachable from their homes. */
static void erase(Tracked *entry) {
    size_t mask = table.capacity - 1;
    size_t gap = (size_t)(entry - table.entries);
    for (size_t i = (gap + 1) & mask; table.entries[i].address; i = (i + 1) & mask) {
        if (((i - home_of(&table, table.entries[i].address)) & mask) >= ((i - gap) & mask)) {
            table.entries[gap] = table.entries[i];
            gap = i;
        }
    }
    table.entries[gap] = (Tracked){0};
}

static Origin *add_origin(const Stack *stack, Origin **bucket) {
    size_t size = sizeof(Origin) + stack->depth * sizeof *stack->frames;
    if (span_size(origin_space) < size) {
        char *chunk = kernel_map(ORIGIN_CHUNK);
        if (!chunk)
            return NULL;
        origin_space = (Span){chunk, chunk + ORIGIN_CHUNK};
    }
    Origin *origin = (Origin *)origin_space.start;
    origin_space.start += size;
    *origin = (Origin){.next_in_bucket = *bucket,
                       .older = newest,
                       .number = newest ? newest->number + 1 : 0,
                       .depth = (uint32_t)stack->depth};
    memcpy(origin->frames, stack->frames, stack->depth * sizeof *stack->frames);
    STORE_RELEASE(newest, origin);
    STORE_RELEASE(*bucket, origin);
    return origin;
}

static Origin *origin_for(const Stack *stack) {
    if (!ensure_tables())
        return NULL;
    uint64_t hash = 0;
    for (size_t i = 0; i < stack->depth; i++)
        hash = hash_word(hash ^ (uintptr_t)stack->frames[i]);
    Origin **bucket = &buckets[hash % ORIGIN_BUCKETS];
    for (Origin *origin = *bucket; origin; origin = origin->next_in_bucket)
        if (origin->depth == stack->depth &&
            memcmp(origin->frames, stack->frames, stack->depth * sizeof *stack->frames) == 0)
            return origin;
    return add_origin(stack, bucket);
}

static double objects_in(const Tracked *block) {
    return (double)block->weight / (double)max_size(block->size, 1);
}

static double bytes_in(const Tracked *block) {
    return block->size > 0 ? (double)block->weight : 0;
}

static void count_live(const Tracked *block, int sign) {
    block->origin->estimates[LIVE_OBJECTS] += sign * objects_in(block);
    block->origin->estimates[LIVE_BYTES] += sign * bytes_in(block);
    STORE(*filter_cell(block->address), *filter_cell(block->address) + (uint32_t)sign);
    tracked_count += (size_t)sign;
}

static bool insert(const Tracked *block) {
    if (!block->origin || !reserve_entry())
        return false;
    Tracked *entry = probe(&table, block->address);
    if (entry->address) /* libc freed the last block here during libmm's own work */
        count_live(entry, -1);
    *entry = *block;
    count_live(block, +1);
    return true;
}

void tracker_add(const void *p, size_t size, size_t weight, const Stack *stack) {
    lock_acquire(&lock);
    Tracked block = {.address = p, .size = size, .weight = weight, .origin = origin_for(stack)};
    bool inserted = insert(&block);
    if (inserted) {
        block.origin->estimates[ALLOCATED_OBJECTS] += objects_in(&block);
        block.origin->estimates[ALLOCATED_BYTES] += bytes_in(&block);
    }
    lock_release(&lock);
    if (!inserted && !__atomic_exchange_n(&has_lost_track, true, __ATOMIC_RELAXED))
        log_message("no memory to record call stacks: leaks and profiles will miss some blocks");
}

Tracked tracker_remove(const void *p) {
    Tracked block = {0};
    if (!LOAD_ACQUIRE(filter) || LOAD(*filter_cell(p)) == 0)
        return block;
    lock_acquire(&lock);
    Tracked *entry = tracker_find(&table, p);
    if (entry) {
        block = *entry;
        count_live(entry, -1);
        erase(entry);
    }
    lock_release(&lock);
    return block;
}

void tracker_restore(const Tracked *block) {
    if (!block->address)
        return;
    lock_acquire(&lock);
    insert(block);
    lock_release(&lock);
}

bool tracker_copy(Rows *rows, void (*adjust)(Rows *, const TrackedTable *, void *), void *context) {
    lock_acquire(&lock);
    rows->count = newest ? newest->number + 1 : 0;
    rows->mapped_size = (rows->count + 1) * sizeof(Row);
    rows->rows = kernel_map(rows->mapped_size);
    for (const Origin *origin = newest; rows->rows && origin; origin = origin->older) {
        rows->rows[origin->number].origin = origin;
        memcpy(rows->rows[origin->number].values, origin->estimates, sizeof origin->estimates);
    }
    if (rows->rows && adjust)
        adjust(rows, &table, context);
    lock_release(&lock);
    return rows->rows != NULL;
}

void tracker_free_rows(const Rows *rows) {
    kernel_unmap(rows->rows, rows->mapped_size);
}

#include "observers/tracker.h"

#include <string.h>

#include "base/lock.h"
#include "io/log.h"
#include "memory/kernel.h"
#include "observers/recording.h"

#define FILTER_CELLS ((size_t)1 << 14)

static Lock lock;
static BlockTable table;

/* How many tracked blocks hash to each cell. Most frees find 0 here, and skip the lock. */
static uint32_t *filter;

static void lock_table(void) {
    if (UNLIKELY(lock_acquire(&lock)))
        table_repair(&table);
}

static uint32_t *filter_cell(const void *p) {
    return &filter[hash_word((uintptr_t)p) % FILTER_CELLS];
}

static void work_out(double change[MEASURES], const Record *block, int live, int allocated) {
    double objects = (double)block->weight / (double)max_size(block->size, 1);
    double bytes = block->size > 0 ? (double)block->weight : 0;
    change[ALLOCATED_OBJECTS] = allocated * objects;
    change[ALLOCATED_BYTES] = allocated * bytes;
    change[LIVE_OBJECTS] = live * objects;
    change[LIVE_BYTES] = live * bytes;
}

/* Releases the lock. */
static void count(const Record *block, int live, int allocated) {
    double change[MEASURES];
    work_out(change, block, live, allocated);
    for (size_t i = 0; i < MEASURES; i++)
        block->origin->estimates[i] += change[i];
    STORE(*filter_cell(block->address), *filter_cell(block->address) + (uint32_t)live);
    lock_release(&lock);
    recording_count(block->origin, block->generation, change);
}

static void insert(const Record *block, bool is_new) {
    static bool has_lost_track;
    lock_table();
    bool is_inserted = ENSURE_TABLE(filter, FILTER_CELLS) && table_insert(&table, block);
    if (is_inserted)
        count(block, +1, is_new);
    else
        lock_release(&lock);
    if (!is_inserted && !__atomic_exchange_n(&has_lost_track, true, __ATOMIC_RELAXED))
        log_message("no memory to record call stacks: the profile will miss some blocks");
}

void tracker_add(void *p, size_t size, size_t weight, Origin *origin) {
    insert(&(Record){p, size, origin, .weight = min_size(weight, HEAVIEST),
                     .generation = recording_number()},
           true);
}

Record tracker_remove(const void *p) {
    if (!LOAD_ACQUIRE(filter) || LOAD(*filter_cell(p)) == 0)
        return (Record){0};
    lock_table();
    Record block = table_remove(&table, p);
    if (block.address)
        count(&block, -1, 0);
    else
        lock_release(&lock);
    return block;
}

void tracker_restore(const Record *block) {
    if (block->address)
        insert(block, false);
}

void tracker_clear(void) {
    lock_table();
    table_clear(&table);
    for (size_t i = 0; filter && i < FILTER_CELLS; i++)
        if (filter[i] != 0)
            STORE(filter[i], 0);
    lock_release(&lock);
}

bool tracker_copy(Estimates *estimates) {
    const Origin *newest = origins_newest();
    size_t most = newest->number + (size_t)1;
    size_t size = most * (sizeof *estimates->values + sizeof(Origin *));
    double(*values)[MEASURES] = kernel_map(size);
    if (!values)
        return false;
    *estimates = (Estimates){(const Origin **)(values + most), values, 0, size};
    lock_table();
    for (const Origin *origin = newest; origin; origin = origin->older) {
        if (origin->estimates[ALLOCATED_OBJECTS] > 0) {
            memcpy(values[estimates->count], origin->estimates, sizeof *values);
            estimates->origins[estimates->count++] = origin;
        }
    }
    lock_release(&lock);
    return true;
}

void tracker_free_copy(const Estimates *estimates) {
    kernel_unmap((void *)estimates->values, estimates->mapped_size);
}

#include "checks/registry.h"

#define QUARANTINE_BYTES (64 * MIB)
#define QUARANTINE_BLOCKS ((size_t)1 << 19)
#define SAMPLED_BLOCKS ((size_t)1 << 12)

/* Threads add first and take out afterwards. */
#define SPARE_PLACES 1024

static Lock lock;
static BlockTable live;
static Known *ring;
static size_t added;
static size_t removed;
static size_t bytes_held;

Traffic traffic;

BlockTable *registry_lock(void) {
    if (UNLIKELY(lock_acquire(&lock)))
        table_repair(&live);
    return &live;
}

void registry_unlock(void) {
    lock_release(&lock);
}

bool registry_add(const Record *record) {
    bool is_added = table_insert(registry_lock(), record);
    if (is_added)
        traffic_count_allocation(record);
    registry_unlock();
    return is_added;
}

static bool of_process_heap(const Record *record) {
    return record && record->place == 0;
}

Record registry_remove(const void *p) {
    BlockTable *table = registry_lock();
    Record record = of_process_heap(table_find(table, p)) ? table_remove(table, p) : (Record){0};
    if (record.address)
        traffic_count_free(&record);
    registry_unlock();
    return record;
}

Record registry_find(const void *p) {
    const Record *found = table_find(registry_lock(), p);
    Record record = of_process_heap(found) ? *found : (Record){0};
    registry_unlock();
    return record;
}

static size_t ring_size(void) {
    return options.check == CHECK_SAMPLE ? SAMPLED_BLOCKS : QUARANTINE_BLOCKS;
}

static Known *place(size_t number) {
    return &ring[number & (ring_size() - 1)];
}

bool quarantine_add(const Known *freed) {
    registry_lock();
    if (!ring)
        ring = kernel_map(ring_size() * sizeof *ring);
    bool has_room = ring && added - removed < ring_size();
    if (has_room) {
        *place(added) = *freed;
        bytes_held += shape_cost(&freed->record);
        STORE_RELEASE(added, added + 1);
    }
    registry_unlock();
    return has_room;
}

size_t quarantine_count(void) {
    registry_lock();
    size_t count = added - removed;
    registry_unlock();
    return count;
}

bool quarantine_take(Known *oldest, bool any) {
    registry_lock();
    size_t count = added - removed;
    bool is_over =
        count > ring_size() - SPARE_PLACES || (count > 1 && bytes_held > QUARANTINE_BYTES);
    bool takes = count > 0 && (any || is_over);
    if (takes) {
        *oldest = *place(removed);
        STORE_RELEASE(removed, removed + 1);
        bytes_held -= shape_cost(&oldest->record);
        /* Its zones and its fill are about to be read. */
        const Record *soon = &place(removed + 8)->record;
        __builtin_prefetch((void *)((uintptr_t)soon->address - 2 * GRANULE));
        __builtin_prefetch((void *)((uintptr_t)soon->address + soon->size / 2));
        __builtin_prefetch((void *)((uintptr_t)soon->address + soon->size + GRANULE));
    }
    registry_unlock();
    return takes;
}

/* The start of a block is nearer than the end of the one before. */
size_t record_distance(const Record *record, const char *address) {
    return !record->address ? SIZE_MAX
           : address <= record->address
               ? (size_t)(record->address - address)
               : excess((size_t)(address - record->address) + 1, record->size);
}

Known registry_nearest(const void *address) {
    Known nearest = {0};
    size_t least = page_size + 1;
    registry_lock();
    EACH_RECORD(record, &live) {
        if (record_distance(record, address) < least) {
            nearest.record = *record;
            least = record_distance(record, address);
        }
    }
    for (size_t number = removed; number < added; number++) {
        if (record_distance(&place(number)->record, address) < least) {
            nearest = *place(number);
            least = record_distance(&nearest.record, address);
        }
    }
    registry_unlock();
    return nearest;
}

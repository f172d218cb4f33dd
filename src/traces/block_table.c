#include "traces/block_table.h"

#include "memory/kernel.h"

#define FIRST_CAPACITY ((size_t)1024)

/* Neighbours are often looked up in turn, so their records lie close together. With more of them,
 * the runs of records would grow long. */
#define NEIGHBOURHOOD (2 * KIB)

static size_t home_of(const BlockTable *table, const void *p) {
    size_t first = (uint64_t)hash_word((uintptr_t)p / NEIGHBOURHOOD) * table->capacity >> 32;
    return (first + (uintptr_t)p % NEIGHBOURHOOD / GRANULE) & (table->capacity - 1);
}

/* The block's record, or the empty one where it would go. */
static Record *probe(const BlockTable *table, const void *p) {
    size_t index = home_of(table, p);
    while (table->records[index].address && table->records[index].address != p)
        index = (index + 1) & (table->capacity - 1);
    return &table->records[index];
}

Record *table_find(const BlockTable *table, const void *p) {
    Record *record = table->capacity > 0 ? probe(table, p) : NULL;
    return record && record->address ? record : NULL;
}

/* A fork may come at any moment, and must not find half of one record and half of another. */
static void overwrite(Record *place, Record record) {
    char *address = record.address;
    place->address = record.address = NULL;
    COMPILER_FENCE();
    *place = record;
    STORE_RELEASE(place->address, address);
}

static bool rebuild(BlockTable *table, size_t capacity) {
    BlockTable fresh = {kernel_map(capacity * sizeof(Record)), capacity, 0};
    if (!fresh.records)
        return false;
    /* It is half full all over. */
    Span pages = {(char *)fresh.records, (char *)(fresh.records + capacity)};
    if (span_size(pages) >= 4 * MIB)
        kernel_advise_huge(pages, true);
    EACH_RECORD(record, table) {
        Record *place = probe(&fresh, record->address);
        fresh.count += !place->address;
        *place = *record;
    }
    BlockTable old = *table;
    STORE_RELEASE(table->records, fresh.records);
    STORE_RELEASE(table->capacity, capacity);
    table->count = fresh.count;
    if (old.records)
        kernel_unmap(old.records, old.capacity * sizeof(Record));
    return true;
}

void table_repair(BlockTable *table) {
    if (table->capacity > 0)
        rebuild(table, table->capacity);
}

bool table_insert(BlockTable *table, const Record *record) {
    if (2 * table->count >= table->capacity &&
        !rebuild(table, max_size(2 * table->capacity, FIRST_CAPACITY)))
        return false;
    Record *place = probe(table, record->address);
    table->count += !place->address;
    overwrite(place, *record);
    return true;
}

/* Moves later records into the gap where that keeps them reachable from their homes. */
Record table_remove(BlockTable *table, const void *p) {
    Record *records = table->records;
    const Record *found = table_find(table, p);
    if (!found)
        return (Record){0};
    Record removed = *found;
    size_t mask = table->capacity - 1;
    size_t gap = (size_t)(found - records);
    for (size_t i = (gap + 1) & mask; records[i].address; i = (i + 1) & mask) {
        if (((i - home_of(table, records[i].address)) & mask) >= ((i - gap) & mask)) {
            overwrite(&records[gap], records[i]);
            gap = i;
        }
    }
    records[gap].address = NULL;
    table->count--;
    return removed;
}

/* A child that is forked in between finds an empty table. */
void table_clear(BlockTable *table) {
    BlockTable old = *table;
    STORE_RELEASE(table->capacity, 0);
    STORE_RELEASE(table->records, NULL);
    table->count = 0;
    if (old.records)
        kernel_unmap(old.records, old.capacity * sizeof *old.records);
}

/* Records of live blocks, by address, in a mapping of their own. The caller serialises access. */
#pragma once

#include "traces/origins.h"

#define HEAVIEST (((uint64_t)1 << 39) - 1)

typedef struct Record {
    char *address; /* NULL for none */
    size_t size;   /* as requested */
    Origin *origin;
    union {
        struct {
            uint64_t weight : 39; /* the bytes that it stands for in the profile */
            uint64_t
                generation : 16; /* of the process, or the recording, that it was allocated in */
            uint64_t shape : 2;  /* this and the rest are the checker's */
            uint64_t alignment_shift : 6;
            uint64_t is_ignored : 1; /* the program has said that it is no leak */
        };
        uint64_t place : 39; /* the checker needs no weight: see checks/private.c */
    };
} Record;

/* Open addressing, at most half full. All zeros is an empty one. */
typedef struct BlockTable {
    Record *records;
    size_t capacity;
    size_t count;
} BlockTable;

#define EACH_RECORD(record, table)                                                                 \
    for (Record * (record) = (table)->records;                                                     \
         (record) && (record) < (table)->records + (table)->capacity; (record)++)                  \
        if ((record)->address)

Record *table_find(const BlockTable *table, const void *p);

/* False when there is no memory, which is never so right after a removal. */
bool table_insert(BlockTable *table, const Record *record);

/* Returns one with no address if there is none. */
Record table_remove(BlockTable *table, const void *p);

void table_clear(BlockTable *table);

/* For a child that was forked in the middle of a change. */
void table_repair(BlockTable *table);

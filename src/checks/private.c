#include "checks/private.h"

#include <stdlib.h>
#include <string.h>

#include "checks/checker.h"
#include "checks/registry.h"
#include "checks/stacks.h"
#include "traces/generation.h"
#include "traces/own_work.h"

/* The registry's lock protects it. The `place` in a member's record is 1 + its index. */
typedef struct CheckedHeap {
    Heap heap;
    char **members;
    size_t count;
    size_t capacity;
} CheckedHeap;

/* Of the heap itself, which the program may not pass to free either. */
#define NO_MEMBER HEAVIEST

static bool is_any_made;

/* It has no guard page, since a destroyed heap's handle is read in order to refuse it. */
Heap *checked_heap_create(unsigned flags, Trace *trace) {
    Request request = {.size = sizeof(CheckedHeap), .alignment = GRANULE, .zeroed = true};
    Record record = {.address = shape_make_zoned(&request, 0),
                     .size = request.size,
                     .origin = trace_origin(trace),
                     .generation = generation,
                     .shape = SHAPE_ZONED,
                     .is_ignored = checked_ignores_now()};
    record.place = NO_MEMBER;
    if (!record.address)
        return NULL;
    if (!registry_add(&record)) {
        shape_release(&record);
        return NULL;
    }
    STORE(is_any_made, true);
    origin_count_block(record.origin);
    if (options.leaks)
        stacks_note_allocating_thread(record.origin);
    Heap *heap = (Heap *)record.address;
    heap->flags = flags | HEAP_CHECKED;
    return heap;
}

static void drop_members(CheckedHeap *set, BlockTable *table) {
    if (set->members) {
        table_remove(table, set->members);
        process_free(set->members);
    }
}

/* The array is in the registry only so that a search for leaks reads it. */
static bool make_room(CheckedHeap *set, BlockTable *table) {
    if (set->count < set->capacity)
        return true;
    size_t capacity = max_size(2 * set->capacity, 2);
    Request request = {.size = capacity * sizeof(char *), .alignment = GRANULE, .zeroed = true};
    Record record = *table_find(table, set);
    record.address = process_allocate(&request);
    record.size = request.size;
    record.shape = SHAPE_BARE;
    if (!record.address)
        return false;
    if (!table_insert(table, &record)) {
        process_free(record.address);
        return false;
    }
    if (set->count > 0)
        memcpy(record.address, set->members, set->count * sizeof(char *));
    drop_members(set, table);
    set->members = (char **)record.address;
    set->capacity = capacity;
    return true;
}

void *checked_heap_allocate(Heap *heap, const Request *request, const Found *old, Trace *trace) {
    CheckedHeap *set = (CheckedHeap *)heap;
    char *p = checked_allocate(request, old, false, trace);
    if (!p)
        return NULL;
    BlockTable *table = registry_lock();
    bool is_member = make_room(set, table);
    if (is_member) {
        set->members[set->count++] = p;
        table_find(table, p)->place = set->count;
    }
    registry_unlock();
    if (!is_member)
        checked_free(p, trace);
    return is_member ? p : NULL;
}

static Record *find_member(const CheckedHeap *set, const BlockTable *table, const void *p) {
    Record *record = p ? table_find(table, p) : NULL;
    size_t place = record ? record->place : 0;
    return place - 1 < set->count && set->members[place - 1] == p ? record : NULL;
}

size_t checked_heap_size_of(Heap *heap, const void *p) {
    const Record *record = find_member((CheckedHeap *)heap, registry_lock(), p);
    size_t size = record ? record->size : 0;
    registry_unlock();
    return size;
}

Fault checked_heap_free(Heap *heap, void *p, Trace *trace) {
    CheckedHeap *set = (CheckedHeap *)heap;
    BlockTable *table = registry_lock();
    Record *record = find_member(set, table, p);
    if (record) {
        char *last = set->members[--set->count];
        set->members[record->place - 1] = last;
        set->members[set->count] = NULL;
        table_find(table, last)->place = record->place;
        record->place = 0;
    }
    registry_unlock();
    return record ? checked_free(p, trace) : FAULT_OTHER_HEAP;
}

void checked_heap_destroy(Heap *heap, Trace *trace) {
    CheckedHeap *set = (CheckedHeap *)heap;
    for (size_t left = set->count; left > 0; left--)
        checked_heap_free(heap, set->members[left - 1], trace);
    BlockTable *table = registry_lock();
    drop_members(set, table);
    table_find(table, set)->place = 0;
    registry_unlock();
    checked_free(set, trace);
}

static int by_address(const void *a, const void *b) {
    uintptr_t first = *(const uintptr_t *)a;
    uintptr_t second = *(const uintptr_t *)b;
    return (first > second) - (first < second);
}

int checked_heap_walk(Heap *heap, BlockVisitor visit, void *context) {
    const CheckedHeap *set = (CheckedHeap *)heap;
    registry_lock();
    size_t count = set->count;
    Request request = plain_request((count + 1) * sizeof(char *));
    char **members = process_allocate(&request);
    if (members && count > 0)
        memcpy(members, set->members, count * sizeof(char *));
    registry_unlock();
    if (!members)
        return -1;
    own_work_begin();
    qsort(members, count, sizeof(char *), by_address);
    own_work_end();
    int result = 0;
    for (size_t i = 0; i < count && result == 0; i++) {
        size_t size = checked_heap_size_of(heap, members[i]);
        result = size > 0 ? visit((Span){members[i], members[i] + size}, true, context) : 0;
    }
    process_free(members);
    return result;
}

static bool has_reached_member(const CheckedHeap *set, const Graph *graph) {
    for (size_t i = 0; i < set->count; i++) {
        const Node *node = graph_node_holding(graph, set->members[i]);
        if (node && (node->state == REACHED || node->is_pointed_into))
            return true;
    }
    return false;
}

void checked_heaps_mark(Graph *graph, const BlockTable *table) {
    for (bool has_marked = LOAD(is_any_made); has_marked;) {
        has_marked = false;
        EACH_RECORD(record, table) {
            bool is_heap = record->place == NO_MEMBER && record->shape == SHAPE_ZONED;
            Node *node = is_heap ? graph_node_holding(graph, record->address) : NULL;
            if (node && node->state == UNREACHED &&
                has_reached_member((CheckedHeap *)record->address, graph)) {
                graph_mark_node(graph, node, REACHED);
                has_marked = true;
            }
        }
    }
}

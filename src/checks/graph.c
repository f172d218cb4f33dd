#include "checks/graph.h"

#include <fcntl.h>
#include <string.h>
#include <unistd.h>

#include "checks/careful.h"
#include "checks/inner_pointers.h"
#include "checks/shapes.h"
#include "memory/kernel.h"
#include "traces/generation.h"

#define DIGIT_BITS 10
#define BATCH 64
#define TREE_NODE_SIZE (3 * sizeof(void *))
#define GROUP 16
#define DIGITS ((size_t)1 << DIGIT_BITS)
#define MOST_SLACK (((size_t)1 << 23) - 1)

/* From this size on, the kernel is asked which pages have never been touched. */
#define SMALLEST_SPARSE (256 * KIB)
#define PAGES_AT_ONCE 128
#define PRESENT_OR_SWAPPED ((uint64_t)3 << 62)

static size_t digit_of(const Node *node, unsigned shift) {
    return ((uintptr_t)node->start >> shift) % DIGITS;
}

/* A radix sort, which takes linear time and calls no malloc. Returns the sorted array. */
static Node *sort(Node *nodes, Node *spare, size_t count) {
    static uint32_t places[DIGITS];
    for (unsigned shift = floor_log2(GRANULE); shift < 64 && count > 0; shift += DIGIT_BITS) {
        memset(places, 0, sizeof places);
        for (size_t i = 0; i < count; i++)
            places[digit_of(&nodes[i], shift)]++;
        if (places[digit_of(nodes, shift)] == count)
            continue;
        for (size_t digit = 0, sum = 0; digit < DIGITS; digit++) {
            sum += places[digit];
            places[digit] = (uint32_t)sum - places[digit];
        }
        for (size_t i = 0; i < count; i++)
            spare[places[digit_of(&nodes[i], shift)]++] = nodes[i];
        Node *sorted = spare;
        spare = nodes;
        nodes = sorted;
    }
    return nodes;
}

static Node node_for(const Record *record) {
    return (Node){record->address,
                  record->size,
                  record->origin,
                  .is_inherited = record->generation != generation,
                  .is_bare = record->shape == SHAPE_BARE,
                  .is_ignored = record->is_ignored};
}

/* In address order, these lookups stay in the cache. */
static void measure_slack(Node *node) {
    if (node->is_bare)
        node->slack = min_size(excess(process_find(node->start).usable, node->size), MOST_SLACK);
}

bool graph_build(Graph *graph, const BlockTable *table) {
    size_t room = round_up(table->count + 1, GROUP);
    Node *first = room < UINT32_MAX ? kernel_map(2 * room * sizeof(Node)) : NULL;
    if (!first)
        return false;
    *graph = (Graph){.mapping = {(char *)first, (char *)(first + 2 * room)}};
    if (span_size(graph->mapping) >= 4 * MIB)
        kernel_advise_huge(graph->mapping, true);
    EACH_RECORD(record, table)
    first[graph->count++] = node_for(record);
    graph->nodes = sort(first, first + room, graph->count);
    graph->starts = (char **)(graph->nodes == first ? first + room : first);
    graph->group_starts = graph->starts + room;
    graph->pending = (uint32_t *)(graph->group_starts + room / GROUP);
    memset((void *)(graph->starts + graph->count), 0xff, (room - graph->count) * sizeof(char *));
    for (size_t i = 0; i < graph->count; i++) {
        graph->starts[i] = graph->nodes[i].start;
        if (i % GROUP == 0)
            graph->group_starts[i / GROUP] = graph->starts[i];
        measure_slack(&graph->nodes[i]);
    }
    if (graph->count > 0) {
        const Node *last = &graph->nodes[graph->count - 1];
        graph->extent = (Span){graph->nodes->start, last->start + last->size + 1};
    }
    graph->page_map = open("/proc/thread-self/pagemap", O_RDONLY | O_CLOEXEC);
    return true;
}

void graph_free(const Graph *graph) {
    if (graph->page_map >= 0)
        close(graph->page_map);
    kernel_unmap(graph->mapping.start, span_size(graph->mapping));
}

typedef struct Scan {
    Graph *graph;
    State state;
    uint32_t leader;
    Span rest;
    size_t word_count;
    const char *words[BATCH];
} Scan;

static void reach(Scan *scan, Node *node) {
    uint32_t index = (uint32_t)(node - scan->graph->nodes);
    if (node->state == UNREACHED)
        scan->graph->pending[scan->graph->pending_count++] = index;
    else if (node->state != LOST || index == scan->leader)
        return;
    node->state = (uint8_t)scan->state;
    node->leader = scan->leader;
    __builtin_prefetch(node->start);
    __builtin_prefetch(node->start + node->size);
}

/* Moves each `found` on to the last of `range` starts that is not above its word. The searches go
 * in step, so that their cache misses overlap. */
static void narrow(const Scan *scan, char *const *starts, size_t range, uint32_t *found) {
    for (size_t count = scan->word_count; range > 1; range -= range / 2) {
        uint32_t half = (uint32_t)(range / 2);
        for (size_t i = 0; i < count; i++)
            found[i] += half & -(uint32_t)(starts[found[i] + half] <= scan->words[i]);
    }
}

static bool leads_to(const Scan *scan, Node *node, size_t offset) {
    /* The trees of tsearch, which setenv uses, keep a colour in a pointer's lowest bit. */
    if (scan->state == KEPT_BY_RUNTIME)
        return node->is_runtimes && offset <= (node->size == TREE_NODE_SIZE);
    if (offset == 0 || offset > node->size)
        return offset == 0;
    Span block = {node->start, node->start + node->size};
    if (offset == node->size)
        return is_empty_array(block, node->origin->function);
    if (scan->state != REACHED || options.unlost == UNLOST_NONE || node->state != UNREACHED)
        return true;
    node->is_pointed_into = true;
    return node->has_prefix || is_usual_inner_pointer(block, offset);
}

static void follow_words(Scan *scan) {
    const Graph *graph = scan->graph;
    size_t count = scan->word_count;
    uint32_t found[BATCH] = {0};
    narrow(scan, graph->group_starts, round_up(graph->count, GROUP) / GROUP, found);
    for (size_t i = 0; i < count; i++)
        found[i] *= GROUP;
    narrow(scan, graph->starts, GROUP, found);
    for (size_t i = 0; i < count; i++)
        __builtin_prefetch(&graph->nodes[found[i]]);
    for (size_t i = 0; i < count; i++) {
        Node *node = &graph->nodes[found[i]];
        size_t offset = (size_t)(scan->words[i] - node->start);
        if (leads_to(scan, node, offset))
            reach(scan, node);
    }
    scan->word_count = 0;
}

__attribute__((no_sanitize("thread"))) static void scan_rest(void *argument) {
    Scan *scan = argument;
    for (; scan->rest.start + sizeof(char *) <= scan->rest.end;
         scan->rest.start += sizeof(char *)) {
        COMPILER_FENCE();
        const char *word;
        memcpy((void *)&word, scan->rest.start, sizeof word);
        scan->words[scan->word_count] = word;
        scan->word_count += span_contains(scan->graph->extent, word);
        if (scan->word_count == BATCH)
            follow_words(scan);
    }
}

static void scan_words(Scan *scan, Span words) {
    scan->rest = words;
    while (!careful_try(scan_rest, scan))
        scan->rest.start = align_up(scan->rest.start + 1, page_size);
}

/* With MM_CHECK=exact, a record that ends in a string may lie at any address. */
static void scan_readable(Scan *scan, char *start, char *end) {
    scan_words(scan, (Span){align_up(start, sizeof(char *)), end});
    if (!is_aligned(start, sizeof(char *)))
        scan_words(scan, (Span){start, end});
}

static NOINLINE void scan_touched(Scan *scan, Span memory) {
    uint64_t pages[PAGES_AT_ONCE];
    for (char *at = align_down(memory.start, page_size); at < memory.end;) {
        off_t place = (off_t)(((uintptr_t)at >> page_shift) * sizeof *pages);
        bool is_known = pread(scan->graph->page_map, pages, sizeof pages, place) == sizeof pages;
        for (size_t i = 0; i < PAGES_AT_ONCE && at < memory.end; i++, at += page_size)
            if (!is_known || pages[i] & PRESENT_OR_SWAPPED)
                scan_readable(scan, at > memory.start ? at : memory.start,
                              at + page_size < memory.end ? at + page_size : memory.end);
    }
}

static void flood(Scan *scan, Span memory) {
    for (Graph *graph = scan->graph;;) {
        if (span_size(memory) >= SMALLEST_SPARSE && is_aligned(memory.start, sizeof(char *)))
            scan_touched(scan, memory);
        else
            scan_readable(scan, memory.start, memory.end);
        if (graph->pending_count == 0 && scan->word_count > 0)
            follow_words(scan);
        if (graph->pending_count == 0)
            return;
        const Node *node = &graph->nodes[graph->pending[--graph->pending_count]];
        memory = node_contents(node);
    }
}

void graph_mark_from(Graph *graph, Span memory, State state) {
    flood(&(Scan){.graph = graph, .state = state}, memory);
}

void graph_mark_node(Graph *graph, Node *node, State state) {
    node->state = (uint8_t)state;
    graph_mark_from(graph, node_contents(node), state);
}

/* Shell's method, since qsort may allocate. */
static void sort_in_place(uint64_t *keys, size_t count) {
    for (size_t gap = count / 2; gap > 0; gap = gap == 2 ? 1 : gap * 5 / 11) {
        for (size_t i = gap, at; i < count; i++) {
            uint64_t key = keys[i];
            for (at = i; at >= gap && keys[at - gap] > key; at -= gap)
                keys[at] = keys[at - gap];
            keys[at] = key;
        }
    }
}

void graph_find_lost(Graph *graph) {
    for (Node *node = graph->nodes; node < graph->nodes + graph->count; node++)
        if (node->state == UNREACHED && node->is_pointed_into)
            graph_mark_node(graph, node, POSSIBLY_LOST);
    /* A cycle is blamed on the block with the oldest call stack, wherever the blocks lie. */
    uint64_t *order = (uint64_t *)(graph->pending + round_up(graph->count, 2));
    size_t count = 0;
    for (uint32_t i = 0; i < graph->count; i++)
        if (graph->nodes[i].state == UNREACHED)
            order[count++] = (uint64_t)graph->nodes[i].origin->number << 32 | i;
    sort_in_place(order, count);
    for (const uint64_t *key = order; key < order + count; key++) {
        Node *node = &graph->nodes[(uint32_t)*key];
        if (node->state == UNREACHED) {
            node->state = LOST;
            flood(&(Scan){.graph = graph, .state = LOST_WITH_OTHER, .leader = (uint32_t)*key},
                  node_contents(node));
        }
    }
}

Node *graph_node_holding(const Graph *graph, const void *address) {
    Scan scan = {.word_count = 1, .words = {address}};
    uint32_t index = 0;
    narrow(&scan, graph->starts, graph->count, &index);
    Node *node = &graph->nodes[index];
    return graph->count > 0 && span_contains(node_contents(node), address) ? node : NULL;
}

const Node *graph_leader_of(const Graph *graph, Node *node) {
    Node *leader = node;
    while (leader->state == LOST_WITH_OTHER)
        leader = &graph->nodes[leader->leader];
    /* A list makes a chain as long as itself, which need be followed only once. */
    while (node != leader) {
        Node *next = &graph->nodes[node->leader];
        node->leader = (uint32_t)(leader - graph->nodes);
        node = next;
    }
    return leader;
}

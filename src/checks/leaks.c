#include "checks/leaks.h"

#include <stdlib.h>

#include "checks/stack_notes.h"
#include "io/log.h"
#include "memory/kernel.h"
#include "options/options.h"

typedef enum Fate { FATE_LOST, FATE_LOST_WITH, FATE_POSSIBLY_LOST, FATE_UNFREED } Fate;

/* The blocks of one origin that have had the same fate. */
typedef struct Group {
    const Origin *origin;
    const Origin *leader; /* of the blocks that they were lost with */
    struct Group *next_of_origin;
    Fate fate;
    size_t blocks;
    size_t bytes;
} Group;

typedef struct Tallies {
    Group *groups;
    size_t count;
    Group **of_origin;
    const Origin **origins; /* those that have a group */
    size_t origin_count;
    size_t *ranks; /* by an origin's number: the place of its lost blocks in the report */
    size_t mapped_size;
} Tallies;

static void add(Tallies *tallies, const Node *node, const Origin *origin, Fate fate,
                const Origin *leader) {
    Group **first = &tallies->of_origin[origin->number];
    Group *group = *first;
    if (!group)
        tallies->origins[tallies->origin_count++] = origin;
    while (group && (group->fate != fate || group->leader != leader))
        group = group->next_of_origin;
    if (!group) {
        group = &tallies->groups[tallies->count++];
        *group = (Group){origin, leader, *first, fate, 0, 0};
        *first = group;
    }
    group->blocks++;
    group->bytes += node->size;
}

static bool is_unlost_wanted(const Node *node) {
    return options.unlost != UNLOST_NONE && !node->is_inherited && !node->is_ignored;
}

/* What a child has inherited is its parent's to report, unless everything is listed. */
static bool tally(Tallies *tallies, const Graph *graph) {
    /* Where only the sum of the reachable blocks is wanted, they all count as from here. */
    const Origin *anywhere = origin_of(&(Stack){.frames = &(const char *){NULL}});
    size_t origins = origins_newest()->number + (size_t)1;
    size_t size = graph->count * sizeof(Group) + 3 * origins * sizeof(void *);
    Group *groups = kernel_map(size);
    if (!groups)
        return false;
    void **arrays = (void **)(groups + graph->count);
    *tallies = (Tallies){.groups = groups,
                         .of_origin = (Group **)arrays,
                         .origins = (const Origin **)(arrays + origins),
                         .ranks = (size_t *)(arrays + 2 * origins),
                         .mapped_size = size};
    bool lists_all = options.leaks == LEAKS_ALL;
    for (Node *node = graph->nodes; node < graph->nodes + graph->count; node++) {
        /* Where every block is checked, only a private heap's list of its blocks is bare. */
        if (node->is_bare && options_check_every_block())
            continue;
        const Node *leader = graph_leader_of(graph, node);
        if (leader->state == LOST && (lists_all || !(node->is_inherited || leader->is_inherited)))
            add(tallies, node, node->origin, leader == node ? FATE_LOST : FATE_LOST_WITH,
                leader == node ? NULL : leader->origin);
        else if (node->state == KEPT_BY_RUNTIME || !(lists_all || is_unlost_wanted(node)))
            continue;
        else if (node->state == POSSIBLY_LOST)
            add(tallies, node, node->origin, FATE_POSSIBLY_LOST, NULL);
        else
            add(tallies, node, options.unlost == UNLOST_POSSIBLE ? anywhere : node->origin,
                FATE_UNFREED, NULL);
    }
    return true;
}

static int in_order_of_report(const void *a, const void *b) {
    const Group *first = a;
    const Group *second = b;
    if (first->fate != second->fate)
        return (int)first->fate - (int)second->fate;
    return (first->bytes < second->bytes) - (first->bytes > second->bytes);
}

static void print_amount(Writer *writer, size_t bytes, size_t blocks) {
    writer_print(writer, "%zu bytes in %zu block%s", bytes, blocks, blocks == 1 ? "" : "s");
}

static void print_groups(Writer *writer, const Tallies *tallies, const Symbols *symbols) {
    log_prefix(writer);
    if (tallies->count == 0) {
        writer_print(writer, "no leaks\n");
        return;
    }
    const Group *end = tallies->groups + tallies->count;
    Group total = {0};
    for (const Group *group = tallies->groups; group < end; group++) {
        total.blocks += group->blocks;
        total.bytes += group->bytes;
    }
    writer_print(writer, "leaks: ");
    print_amount(writer, total.bytes, total.blocks);
    writer_print(writer, ", from %zu call stack%s\n", tallies->origin_count,
                 tallies->origin_count == 1 ? "" : "s");
    for (const Group *group = tallies->groups; group < end; group++) {
        writer_print(writer, "  ");
        print_amount(writer, group->bytes, group->blocks);
        if (group->fate == FATE_LOST) {
            writer_print(writer, ", lost (leak %zu)", tallies->ranks[group->origin->number]);
        } else if (group->fate == FATE_LOST_WITH) {
            writer_print(writer, ", lost with leak %zu", tallies->ranks[group->leader->number]);
        } else if (group->fate == FATE_POSSIBLY_LOST) {
            writer_print(writer, ", possibly lost");
        }
        writer_print(writer, ", allocated at:\n");
        symbols_print(writer, symbols, group->origin);
    }
}

/* One that was lost with another has that one's number. */
static void send_groups(const Tallies *tallies, const Symbols *symbols) {
    static const char *const kinds[] = {"definite", "indirect", "possible", "reachable"};
    for (const Group *group = tallies->groups; group < tallies->groups + tallies->count; group++) {
        Note note;
        note_begin(&note, "leak");
        note_text(&note, "kind", kinds[group->fate]);
        note_number(&note, "number", tallies->ranks[(group->leader ?: group->origin)->number]);
        note_number(&note, "bytes", group->bytes);
        note_number(&note, "blocks", group->blocks);
        note_stack(&note, "allocated", symbols, group->origin);
        note_send(&note);
    }
}

static void rank(Tallies *tallies) {
    qsort(tallies->groups, tallies->count, sizeof(Group), in_order_of_report);
    for (size_t i = 0; i < tallies->count && tallies->groups[i].fate == FATE_LOST; i++)
        tallies->ranks[tallies->groups[i].origin->number] = i + 1;
}

static bool report_graph(Writer *writer, const Graph *graph) {
    Tallies tallies;
    Symbols symbols;
    if (!tally(&tallies, graph))
        return false;
    bool has_names = symbols_resolve(&symbols, tallies.origins, tallies.origin_count);
    if (has_names) {
        rank(&tallies);
        if (options.is_under_tool) {
            send_groups(&tallies, &symbols);
            tell_tool("searched", NULL, 0);
        } else {
            print_groups(writer, &tallies, &symbols);
        }
        symbols_free(&symbols);
    }
    kernel_unmap(tallies.groups, tallies.mapped_size);
    return has_names;
}

/* To mm-check it is "unchecked" if leaks may go unseen, and a "doubt" if they may be invented. */
static void add_caveat(Writer *writer, const char *kind, const char *text) {
    if (options.is_under_tool) {
        tell_tool(kind, text, 0);
        return;
    }
    log_prefix(writer);
    writer_print(writer, "%s\n", text);
}

bool leaks_report(Writer *writer, Occasion occasion) {
    Graph graph;
    Outcome outcome;
    bool has_memory = scan_for_leaks(&graph, &outcome, occasion);
    bool is_any_lost = false;
    if (has_memory) {
        if (!outcome.knows_roots)
            add_caveat(writer, "unchecked",
                       "cannot tell which blocks are lost: /proc cannot be read");
        else if (outcome.threads_missed > 0)
            add_caveat(writer, "doubt",
                       "a thread could not be stopped, so a block that only its registers "
                       "point to looks lost");
        if (outcome.knows_roots || options.leaks == LEAKS_ALL)
            has_memory = report_graph(writer, &graph);
        for (size_t i = 0; i < graph.count; i++)
            is_any_lost |= graph.nodes[i].state == LOST;
        graph_free(&graph);
    }
    if (!has_memory)
        add_caveat(writer, "unchecked", "no memory for the leak report");
    return is_any_lost;
}

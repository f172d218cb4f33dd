/* libc, libstdc++ and the loader keep some blocks for good. Their own clean-up functions are unsafe
 * while other threads run, so instead a block is excused if one of these libraries allocated it and
 * can still reach it. What strdup or new gave to the program, they cannot reach. */
#include "checks/scan.h"

#include <link.h>
#include <sys/auxv.h>

#include "checks/careful.h"
#include "checks/own_memory.h"
#include "checks/registry.h"
#include "checks/roots.h"
#include "checks/stacks.h"
#include "checks/stop.h"
#include "io/module.h"
#include "traces/exit_frame.h"

#define MOST_SPANS 32

typedef struct Spans {
    size_t count;
    Span spans[MOST_SPANS];
} Spans;

typedef struct Runtime {
    Spans loader_code;
    Spans code;
    Spans data;
    Span own_data; /* empty if libmm is a part of the program */
} Runtime;

static void add_span(Spans *spans, char *start, size_t size) {
    if (start && spans->count < MOST_SPANS)
        spans->spans[spans->count++] = (Span){start, start + size};
}

static bool spans_contain(const Spans *spans, const void *address) {
    for (size_t i = 0; i < spans->count; i++)
        if (span_contains(spans->spans[i], address))
            return true;
    return false;
}

static int note_module(struct dl_phdr_info *info, size_t info_size, void *context) {
    (void)info_size;
    Runtime *runtime = context;
    const char *path = info->dlpi_name;
    bool is_loader = info->dlpi_addr != 0 && info->dlpi_addr == getauxval(AT_BASE);
    bool is_runtime = is_loader || module_is(path, "libc.so") || module_is(path, "libstdc++.so") ||
                      module_is(path, "libgcc_s.so");
    for (const ElfW(Phdr) *header = info->dlpi_phdr; header < info->dlpi_phdr + info->dlpi_phnum;
         header++) {
        char *start = (char *)(info->dlpi_addr + header->p_vaddr);
        Span segment = {start, start + header->p_memsz};
        if (header->p_type == PT_LOAD && module_is(path, "libmm.so") &&
            span_contains(segment, &options))
            runtime->own_data = segment;
        if (is_runtime && header->p_type == PT_TLS)
            add_span(&runtime->data, info->dlpi_tls_data, header->p_memsz);
        else if (is_runtime && header->p_type == PT_LOAD && (header->p_flags & PF_W))
            add_span(&runtime->data, start, header->p_memsz);
        else if (is_runtime && header->p_type == PT_LOAD && (header->p_flags & PF_X))
            add_span(is_loader ? &runtime->loader_code : &runtime->code, start, header->p_memsz);
    }
    return 0;
}

static const char *caller_of(const Node *node) {
    return node->origin->depth > 0 ? node->origin->frames[0] : NULL;
}

static void excuse_runtime(Graph *graph, const Runtime *runtime) {
    Node *end = graph->nodes + graph->count;
    for (Node *node = graph->nodes; node < end; node++)
        node->is_runtimes = spans_contain(&runtime->code, caller_of(node));
    for (Node *node = graph->nodes; node < end; node++)
        if (spans_contain(&runtime->loader_code, caller_of(node)))
            graph_mark_node(graph, node, KEPT_BY_RUNTIME);
    for (size_t i = 0; i < runtime->data.count; i++)
        graph_mark_from(graph, runtime->data.spans[i], KEPT_BY_RUNTIME);
}

static void mark_from_root(Span memory, void *graph) {
    graph_mark_from(graph, memory, REACHED);
}

static bool mark_reachable(Graph *graph, const Runtime *runtime) {
    for (Node *node = graph->nodes; node < graph->nodes + graph->count; node++) {
        if (node->is_ignored && node->state != KEPT_BY_RUNTIME)
            graph_mark_node(graph, node, REACHED);
        else if (node->state == KEPT_BY_RUNTIME)
            mark_from_root(node_contents(node), graph);
    }
    return roots_visit(runtime->own_data, mark_from_root, graph);
}

/* Apart, so that the pointers in its frames lie below the part of the stack that is a root. */
static NOINLINE bool scan(Graph *graph, Outcome *outcome, Halt own, bool program_goes_on) {
    Runtime runtime = {0};
    dl_iterate_phdr(note_module, &runtime);
    if (!stacks_prepare() || !stop_prepare())
        return false;
    Graph built;
    bool is_built = graph_build(&built, registry_lock());
    if (is_built) {
        careful_begin();
        bool knows_own_memory = own_memory_lock();
        outcome->threads_missed = stop_others(own);
        excuse_runtime(&built, &runtime);
        outcome->knows_roots = knows_own_memory && mark_reachable(&built, &runtime);
        if (outcome->knows_roots)
            graph_find_lost(&built);
        stop_resume_others(!program_goes_on);
        own_memory_unlock();
        careful_end();
        *graph = built;
    }
    registry_unlock();
    return is_built;
}

bool scan_for_leaks(Graph *graph, Outcome *outcome, Occasion occasion) {
    __builtin_unwind_init(); /* puts the registers into this frame, for when no other is found */
    ExitFrame frame = {0};
    if (!occasion.context && !exit_frame_find(&frame, occasion.function))
        frame.stack_pointer = (char *)&frame;
    Halt own = occasion.context
                   ? context_halt(occasion.context)
                   : (Halt){frame.stack_pointer, {(char *)&frame, (char *)(&frame + 1)}};
    bool has_memory = scan(graph, outcome, own, occasion.program_goes_on);
    COMPILER_FENCE(); /* a jump instead of the call would give up this frame */
    return has_memory;
}

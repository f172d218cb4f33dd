#include "checks/scan.h"

#include <sys/resource.h>

#include "checks/careful.h"
#include "checks/own_memory.h"
#include "checks/private.h"
#include "checks/registry.h"
#include "checks/roots.h"
#include "checks/runtime.h"
#include "checks/stacks.h"
#include "checks/stop.h"
#include "traces/exit_frame.h"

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
    Runtime runtime;
    runtime_survey(&runtime);
    if (!stacks_prepare() || !stop_prepare())
        return false;
    Graph built;
    const BlockTable *table = registry_lock();
    bool is_built = graph_build(&built, table);
    if (is_built) {
        careful_begin();
        bool knows_own_memory = own_memory_lock();
        outcome->threads_missed = stop_others(own);
        runtime_excuse(&runtime, &built);
        outcome->knows_roots = knows_own_memory && mark_reachable(&built, &runtime);
        if (outcome->knows_roots) {
            checked_heaps_mark(&built, table);
            graph_find_lost(&built);
        }
        runtime_blame_program(&built);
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
    /* The search reads /proc, and the program may have used up its descriptors. */
    struct rlimit files = {0};
    bool is_raised =
        getrlimit(RLIMIT_NOFILE, &files) == 0 && files.rlim_cur < files.rlim_max &&
        setrlimit(RLIMIT_NOFILE, &(struct rlimit){files.rlim_max, files.rlim_max}) == 0;
    bool has_memory = scan(graph, outcome, own, occasion.program_goes_on);
    if (is_raised)
        setrlimit(RLIMIT_NOFILE, &files);
    COMPILER_FENCE(); /* a jump instead of the call would give up this frame */
    return has_memory;
}

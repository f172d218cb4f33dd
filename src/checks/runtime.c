#include "checks/runtime.h"

#include <sys/auxv.h>

#include "checks/careful.h"
#include "checks/link.h"
#include "checks/stacks.h"
#include "io/module.h"

/* GLib's allocators lie between it and malloc. */
#define GOBJECT_DEPTH 4

/* A generous bound. */
#define DLOPEN_LENGTH 256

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

void runtime_survey(Runtime *runtime) {
    *runtime = (Runtime){.gobject_code = module_code("libgobject-2.0.so")};
    modules_visit(note_module, runtime);
}

static const char *caller_of(const Node *node) {
    return node->origin->depth > 0 ? node->origin->frames[0] : NULL;
}

static bool has_frame_in(const Origin *origin, size_t depth, Span code) {
    for (size_t i = 0; i < min_size(origin->depth, depth); i++)
        if (span_contains(code, origin->frames[i]))
            return true;
    return false;
}

void runtime_excuse(const Runtime *runtime, Graph *graph) {
    Node *end = graph->nodes + graph->count;
    for (Node *node = graph->nodes; node < end; node++) {
        node->is_runtimes = spans_contain(&runtime->code, caller_of(node));
        /* GObject puts private data in front of an object. It tells Valgrind so itself. */
        node->has_prefix = has_frame_in(node->origin, GOBJECT_DEPTH, runtime->gobject_code);
    }
    for (Node *node = graph->nodes; node < end; node++)
        if (spans_contain(&runtime->loader_code, caller_of(node)))
            graph_mark_node(graph, node, KEPT_BY_RUNTIME);
    for (size_t i = 0; i < runtime->data.count; i++)
        graph_mark_from(graph, runtime->data.spans[i], KEPT_BY_RUNTIME);
}

static void blame(Node *node, State state) {
    if (node && node->state == KEPT_BY_RUNTIME)
        node->state = state;
}

static void blame_for_streams(void *graph) {
    for (FILE *stream = libc_next_stream(NULL); stream; stream = libc_next_stream(stream))
        blame(graph_node_holding(graph, stream), REACHED);
}

/* libc opens its own plug-ins by another function. */
static void blame_for_libraries(void *graph) {
    char *start = (char *)mm_check_link.dlopen_code;
    for (const struct link_map *module = libc_first_module(); module; module = module->l_next) {
        Node *node = graph_node_holding(graph, module);
        if (node && has_frame_in(node->origin, SIZE_MAX, (Span){start, start + DLOPEN_LENGTH}))
            blame(node, REACHED);
    }
}

/* As in Valgrind, to which the pointer into its table of thread-local data looks doubtful. */
static void blame_for_thread(const void *table, void *graph) {
    blame(graph_node_holding(graph, table), POSSIBLY_LOST);
}

/* Only under mm-check is it known who has opened a library, or joined a thread. */
void runtime_blame_program(Graph *graph) {
    careful_try(blame_for_streams, graph);
    if (options.is_under_tool) {
        careful_try(blame_for_libraries, graph);
        stacks_visit_unfinished(blame_for_thread, graph);
    }
}

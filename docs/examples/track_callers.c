/* Bad calls that name their line, and do no harm. */
#define MM_TRACK_CALLERS
#include <mm.h>

int main(void) {
    char *name = mm_malloc(100);
    mm_free(name + 16);
    mm_free(name);
    mm_free(name);
    mm_malloc((size_t)-1);
    return mm_heap_check(mm_process_heap());
}

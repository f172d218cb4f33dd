// Mixes tcmalloc's own names with the standard ones, and asks its extension about the heap.
#include <cstdint>
#include <cstdio>
#include <cstdlib>
#include <gperftools/malloc_extension.h>
#include <gperftools/tcmalloc.h>
#include <malloc.h>
#include <new>

int main() {
    const auto wide = std::align_val_t{256};
    void *aligned = nullptr;
    tc_posix_memalign(&aligned, 256, 10);
    for (void *p : {tc_malloc(10), tc_calloc(2, 5), tc_realloc(malloc(1), 10), tc_valloc(10),
                    tc_pvalloc(10), tc_memalign(256, 10), aligned}) {
        if (tc_malloc_size(p) != malloc_usable_size(p))
            return 1;
        free(p);
    }
    tc_free(malloc(10));
    tc_free_sized(malloc(10), 10);
    tc_delete(operator new(10));
    tc_deletearray_sized(operator new[](10), 10);
    operator delete(tc_new(10));
    operator delete(tc_new_aligned(10, wide), wide);

    char *block = new char[1000];
    MallocExtension *extension = MallocExtension::instance();
    size_t bytes;
    if (malloc_usable_size(block) < 1000 || extension->GetAllocatedSize(block) < 1000 ||
        extension->GetOwnership(block) != MallocExtension::kOwned ||
        !extension->GetNumericProperty("generic.current_allocated_bytes", &bytes))
        return 2;
    delete[] block;
    extension->ReleaseFreeMemory();

    volatile size_t too_much = SIZE_MAX / 4;
    try {
        tc_new(too_much);
    } catch (const std::bad_alloc &) {
        std::set_new_handler([] { throw std::bad_alloc(); });
        return tc_new_nothrow(too_much, std::nothrow) != nullptr;
    }
    return 3;
}

#include "memory/address_map.h"

#include "base/lock.h"
#include "memory/kernel.h"

/* Less heap than this is described by too few pages to be worth the system calls. */
#define RELEASE_GRAIN (2 * MIB)

Window *window_buckets[WINDOW_BUCKETS];

static Lock lock;

static Window *add_window(const void *address) {
    Window *window = kernel_map_sparse(sizeof(Window));
    if (!window)
        return NULL;
    window->base = round_down((uintptr_t)address, WINDOW_SIZE);
    Window **link = &window_buckets[(window->base >> WINDOW_SHIFT) % WINDOW_BUCKETS];
    while (*link)
        link = &(*link)->next;
    STORE_RELEASE(*link, window);
    return window;
}

Window *window_ensure(const void *address) {
    Window *window = window_find(address);
    if (LIKELY(window))
        return window;
    bool held = lock_acquire(&lock);
    window = window_find(address);
    if (!window)
        window = add_window(address);
    lock_release(&lock, held);
    return window;
}

static void release_entries(void *table, size_t entry_size, size_t first, size_t end) {
    Span pages = {align_up((char *)table + first * entry_size, page_size),
                  align_down((char *)table + end * entry_size, page_size)};
    if (pages.start < pages.end)
        kernel_release(pages);
}

static void release_frames(Window *window, size_t first, size_t end) {
    uint64_t *bitmaps[] = {window->live, window->remote, window->starts, window->ends};
    for (size_t i = 0; i < COUNT_OF(bitmaps); i++)
        release_entries(bitmaps[i], FRAME_WORDS * sizeof(uint64_t), first, end);
    release_entries(window->records, sizeof(FrameRecord), first, end);
    release_entries(window->tags, sizeof(void *), first, end);
}

void address_map_release(Span pages) {
    char *end = align_down(pages.end, RELEASE_GRAIN);
    for (char *start = align_up(pages.start, RELEASE_GRAIN); start < end;) {
        size_t first = frame_index(start);
        size_t count = min_size((size_t)(end - start) / FRAME_SIZE, WINDOW_FRAMES - first);
        Window *window = window_find(start);
        if (window)
            release_frames(window, first, first + count);
        start += count * FRAME_SIZE;
    }
}

size_t address_map_resident_bytes(void) {
    size_t bytes = 0;
    for (size_t bucket = 0; bucket < WINDOW_BUCKETS; bucket++)
        for (Window *window = LOAD_ACQUIRE(window_buckets[bucket]); window;
             window = LOAD_ACQUIRE(window->next))
            bytes += kernel_resident_bytes((Span){(char *)window, (char *)(window + 1)});
    return bytes;
}

void address_map_hold_for_fork(void) {
    lock_hold_for_fork(&lock);
}

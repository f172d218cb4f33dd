/* Work of the kernel's on a heap's free pages. They are reserved under the heap's lock, which is
 * given up while the kernel faults or releases them. Every function needs that lock, and may give
 * it up for a while. */
#pragma once

#include "core/heap.h"
#include "memory/release.h"

/* Releases the huge page that has waited longest in a queue, if it has waited since before that
 * time of the ledger's. False if none has. */
bool heap_release_oldest(Heap *heap, Queue queue, size_t before, PageState wanted,
                         Release *release);

/* For a dense request of one huge page: faults in where it will go. Its end holds a header, which
 * would otherwise fault under the lock. False if there is no memory. */
bool heap_fault_in(Heap *heap, const Request *request);

/* Waits a little for reserved pages. False if this thread has reserved all of them, and a signal
 * handler of its has called exit: then they are for the taking. */
bool heap_await_pages(Heap *heap);
void heap_await_all_pages(Heap *heap);

/* Has the kernel split the huge pages that it may have refused to, while a child shared them. */
void heap_split_again(Heap *heap);

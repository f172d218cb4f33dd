/* A thread's slabs and bins, and the slow paths between them. Each function takes the lock. */
#pragma once

#include "slabs/stacks.h"

/* A slot of the request's class, or NULL if it is to be an ordinary block of the core. Its size is
 * a multiple of its alignment. For the stock's own thread, as are the next four. */
void *stock_allocate(Stock *stock, const Request *request);

/* False if `p` is no live block. The slab need not be the stock's. */
bool stock_free(Stock *stock, Window *window, Slab *slab, void *p);

/* Notes that the thread has freed an ordinary block of the core. */
void stock_note_core_free(Stock *stock, size_t size);

/* Empties the bins of slots from this size up. They keep their depth. */
void stock_flush(Stock *stock, size_t smallest);

/* Turns a live large slot of the stock's into an ordinary block, which can be resized. */
bool stock_dissolve(Stock *stock, Slab *slab, void *p);

/* Makes the stock's thread empty its bins at its next call. Returns whether it has any. */
bool stock_close(Stock *stock, bool is_for_bound);

/* Empties the bins of a closed stock. False if it has a thread, and that is in the middle of a call
 * or has not passed a barrier since the closing. */
bool stock_drain(Stock *stock, bool has_passed_barrier);

/* For the stock's own thread, in the calls that have nothing else to do with its bins. */
static inline void stock_heed_closing(Stock *stock) {
    if (UNLIKELY(LOAD(stock->is_closed)))
        stock_drain(stock, true);
}

/* If the stock has no slabs and no stacks. */
void stock_release_tables(Stock *stock);

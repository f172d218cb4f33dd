#include "slabs/flush.h"

#include <string.h>

#include "slabs/demand.h"
#include "slabs/remote.h"
#include "slabs/settle.h"

void flush_into(Owner *owner, Slab *slab, size_t count) {
    if (slab_is_large(slab))
        demand_note_free(&owner->bins[slab->size_class], slab->slot_size);
    slab->taken -= count;
    /* While a large heap is torn down, such a slab would only be settled again at once. */
    if (UNLIKELY(slab->is_settled) && slab->taken > 0 && settle_finds_nothing(slab))
        owner_refile(owner, slab);
    else
        owner_note_free(owner, slab);
}

void flush_oldest(Owner *owner, size_t size_class, size_t count) {
    Bin *bin = &owner->bins[size_class];
    Slot *base = owner->classes[size_class].base;
    /* After frees in a random order each slot has another slab, and their misses can overlap. */
    for (const Slot *slot = base; slot < base + count; slot++)
        slab_prefetch(slot);
    for (const Slot *slot = base, *end = base + count; slot < end;) {
        Slab *slab = slab_at(window_find(slot->address), slot->address);
        const Slot *first = slot;
        for (Span span = slab_span(slab); slot < end && span_contains(span, slot->address);)
            slot++;
        flush_into(owner, slab, (size_t)(slot - first));
    }
    STORE(bin->top, bin->top - count);
    memmove(base, base + count, (size_t)(bin->top - base) * sizeof(Slot));
}

void flush_all(Owner *owner, size_t size_class) {
    const Slot *base = owner->classes[size_class].base;
    remote_audit(owner, size_class);
    if (owner->bins[size_class].top > base)
        flush_oldest(owner, size_class, (size_t)(owner->bins[size_class].top - base));
}

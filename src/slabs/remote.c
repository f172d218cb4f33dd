#include "slabs/remote.h"

#include "slabs/settle.h"
#include "slabs/survivors.h"

/* The order matters between a free, which sets its bit and then reads the flag, and whoever clears
 * the flag and then reads the bits. */
#define LOAD_IN_ORDER(field) __atomic_load_n(&(field), __ATOMIC_SEQ_CST)

static bool has_bit(const uint64_t *bitmap, const void *p) {
    return LOAD_IN_ORDER(bitmap[word_index(p)]) & granule_bit(p);
}

static void clear_remote(Window *window, size_t word, uint64_t bits) {
    __atomic_fetch_and(&window->remote[word], ~bits, __ATOMIC_SEQ_CST);
}

size_t remote_live_size(const Window *window, const Slab *slab, const void *p) {
    size_t size = LOAD_ACQUIRE(slab->slot_size);
    if (!has_bit(window->live, p))
        size = survivor_size(window, p);
    return size > 0 && !has_bit(window->remote, p) ? size : 0;
}

static void flag(Owner *owner, Slab *slab, bool may_have_raced) {
    if (!slab->has_remote) {
        STORE(slab->has_remote, true);
        slab->is_audited = !may_have_raced;
        if (may_have_raced)
            STORE(owner->bins[slab->size_class].floor, RAISED_FLOOR);
        owner_retag(owner, slab);
    }
    __atomic_store_n(&slab->is_flagged, true, __ATOMIC_SEQ_CST);
    owner_note_use(owner, slab);
}

/* The bit is set. Meanwhile it may have been collected, and the slab may be gone or another. */
static NOINLINE bool finish_with_lock(Window *window, void *p) {
    Slab *slab = slab_at(window, p);
    Owner *owner = slab ? owner_lock_of(slab) : NULL;
    if (owner && slab_at(window, p) != slab) {
        owner_unlock(owner);
        owner = NULL;
    }
    bool is_pending = has_bit(window->remote, p);
    bool is_slot = is_pending && has_bit(window->live, p);
    bool is_survivor = is_pending && !is_slot && survivor_size(window, p) > 0;
    bool has_raced = is_pending && !is_slot && !is_survivor && has_bit(window->remote, p);
    if (owner && is_slot)
        flag(owner, slab, owner->has_bins);
    if (!owner && is_slot) /* it is frozen, but its thread may still be using the fast path */
        STORE(window->tags[frame_index(p)], NULL);
    if (has_raced || (owner && is_survivor))
        clear_remote(window, word_index(p), granule_bit(p));
    if (owner && is_survivor) {
        survivor_free(slab, p);
        owner_note_free(owner, slab);
    } else if (owner && is_slot && slab_is_large(slab)) {
        settle_slab(owner, slab);
    }
    if (owner)
        owner_unlock(owner);
    return !has_raced;
}

bool remote_free(Window *window, Slab *slab, void *p) {
    if (UNLIKELY(!has_bit(window->live, p)) && survivor_size(window, p) == 0)
        return false;
    uint64_t bit = bit_of(granule_index(p));
    if (UNLIKELY(__atomic_fetch_or(&window->remote[word_index(p)], bit, __ATOMIC_SEQ_CST) & bit))
        return false;
    return LIKELY(LOAD_IN_ORDER(slab->is_flagged) && has_bit(window->live, p)) ||
           finish_with_lock(window, p);
}

/* Returns the remote bits of the word that are of live slots. The others are from frees that raced
 * with the owner's, but for those of survivors, which their own free is about to deal with. */
static uint64_t sound_bits(Window *window, Slab *slab, size_t word) {
    uint64_t freed = LOAD_IN_ORDER(window->remote[word]);
    uint64_t stray = freed & ~LOAD(window->live[word]);
    uint64_t raced =
        stray && slab->survivors ? stray & ~window->recuts->survivor_starts[word] : stray;
    if (UNLIKELY(raced)) {
        clear_remote(window, word, raced);
        slab_claim(slab);
        fault_defer(FAULT_RACED, slab_address(slab, word, raced));
    }
    return freed & ~stray;
}

void remote_collect(Owner *owner, Slab *slab) {
    Window *window = window_find(slab->start);
    __atomic_store_n(&slab->is_flagged, false, __ATOMIC_SEQ_CST);
    EACH_WORD (grid, slab) {
        uint64_t freed = sound_bits(window, slab, grid.word);
        if (freed) {
            clear_remote(window, grid.word, freed);
            STORE_RELEASE(window->live[grid.word], window->live[grid.word] & ~freed);
            slab->taken -= count_bits(freed);
        }
    }
    STORE(slab->has_remote, false);
    slab->is_settled = false;
    slab->remote_seen = 0;
    owner_retag(owner, slab);
}

void remote_note_emptied(Owner *owner, const Slab *slab) {
    ClassState *state = &owner->classes[slab->size_class];
    if (state->freer == FREER_UNKNOWN && slab->slot_size > KIB && !slab_is_large(slab))
        state->freer = FREER_OTHERS;
}

void remote_note_own_free(Owner *owner, const Slab *slab) {
    if (remote_is_expected(owner, slab->size_class))
        owner->classes[slab->size_class].freer = FREER_SELF;
}

void remote_expect(Owner *owner, Slab *slab) {
    flag(owner, slab, false);
}

void remote_audit(Owner *owner, size_t size_class) {
    Slab *slab = shelved_slab(owner_shelf(owner, size_class, SHELF_REMOTE)->last);
    for (; slab && !slab->is_audited; slab = shelved_slab(slab->shelved.previous)) {
        Window *window = window_find(slab->start);
        EACH_WORD (grid, slab)
            sound_bits(window, slab, grid.word);
        slab->is_audited = true;
    }
}

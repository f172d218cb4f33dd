#include "slabs/recut.h"

#include "slabs/spares.h"

/* Less than one part in so many is not worth a record, nor slowing the survivors' frees. */
#define LEAST_AVAILABLE_SHARE 8

/* The slots of `slab` that a slot of `other` overlaps. */
static SlotRange slots_under(const Slab *slab, const Slab *other, size_t index) {
    size_t size = slab_slot_size(other);
    return slab_slots_over(slab, index * size, (index + 1) * size);
}

static void cover_survivors_of(Slab *slab, const Slab *earlier) {
    for (SlotRange rest = slab_slots(earlier); slab_find_taken(earlier, &rest); rest.first++)
        for (SlotRange under = slots_under(slab, earlier, rest.first); under.first < under.end;
             under.first++)
            STORE(slab->states[under.first], STATE_COVERED);
}

/* Drops an earlier record if it has no survivors. */
static void recount_earlier(Slab *slab, Slab *earlier) {
    size_t counted = earlier->taken;
    slab_recount(earlier);
    slab->survivors += earlier->taken - counted;
    slab->survivor_bytes += (earlier->taken - counted) * slab_slot_size(earlier);
    if (earlier->taken > 0)
        return;
    Slab *before = slab;
    while (before->next != earlier)
        before = before->next;
    STORE_RELEASE(before->next, earlier->next);
    spares_add(arena_numbered(slab->arena), earlier);
}

/* The ring's record for a class, with nothing covered. */
static Slab *record_for(Slab *slab, size_t size_class) {
    EACH_EARLIER (earlier, slab) {
        if (earlier->size_class != size_class)
            continue;
        for (size_t i = 0; i < earlier->slots; i++)
            if (LOAD(earlier->states[i]) == STATE_COVERED)
                STORE(earlier->states[i], STATE_AVAILABLE);
        earlier->version++;
        return earlier;
    }
    Slab *fresh = spares_take(arena_numbered(slab->arena), slab->run, size_class);
    if (fresh) {
        fresh->next = slab->next;
        STORE_RELEASE(slab->next, fresh);
    }
    return fresh;
}

Slab *recut(Slab *old, size_t size_class) {
    Slab *slab = record_for(old, size_class);
    if (!slab)
        return NULL;
    slab->survivors = 0;
    slab->survivor_bytes = 0;
    EACH_EARLIER (earlier, slab) {
        cover_survivors_of(slab, earlier);
        slab->survivors += earlier->taken;
        slab->survivor_bytes += earlier->taken * slab_slot_size(earlier);
    }
    size_t counted = slab->taken;
    slab_recount(slab);
    if (slab->available * slab_slot_size(slab) < slab_bytes(slab) / LEAST_AVAILABLE_SHARE) {
        slab->taken = (uint16_t)counted;
        recount_earlier(old, slab);
        return NULL;
    }
    slab->arena = old->arena;
    slab->vacated = old->vacated;
    slab->is_swept = false;
    /* Until the address map has changed, the later of two racing frees can still take a slot. */
    slab_publish(slab);
    size_t survivors = slab->survivors;
    recount_earlier(slab, old);
    if (UNLIKELY(slab->survivors > survivors)) {
        cover_survivors_of(slab, old);
        slab_recount(slab);
    }
    return slab;
}

static bool is_under_survivor(const Slab *slab, size_t index) {
    EACH_EARLIER (earlier, slab) {
        SlotRange under = slots_under(earlier, slab, index);
        if (slab_find_taken(earlier, &under))
            return true;
    }
    return false;
}

void recut_put(Slab *slab, Slab *earlier, uint8_t *state) {
    SlotRange under = slots_under(slab, earlier, (size_t)(state - earlier->states));
    STORE(*state, STATE_AVAILABLE);
    earlier->taken--;
    slab->survivors--;
    slab->survivor_bytes -= slab_slot_size(earlier);
    if (earlier->taken == 0)
        recount_earlier(slab, earlier);
    for (size_t i = under.first; i < under.end; i++) {
        if (LOAD(slab->states[i]) == STATE_COVERED && !is_under_survivor(slab, i)) {
            STORE(slab->states[i], STATE_AVAILABLE);
            slab->available++;
        }
    }
}

#include "core/ages.h"

static Ages *root;

void ages_add(Ages *ages) {
    static size_t count;
    *ages = (Ages){0};
    for (Queue queue = 0; queue < QUEUES; queue++)
        ages->own[queue] = ages->subtree[queue] = SIZE_MAX;
    /* The bits of its number are the way to its place. */
    Ages **place = &root;
    for (size_t way = count++; *place; way /= 2) {
        ages->parent = *place;
        place = &ages->parent->children[way % 2];
    }
    STORE_RELEASE(*place, ages);
}

static size_t subtree_time(const Ages *ages, Queue queue) {
    return ages ? __atomic_load_n(&ages->subtree[queue], __ATOMIC_SEQ_CST) : SIZE_MAX;
}

static size_t child_time(const Ages *ages, int side, Queue queue) {
    return subtree_time(LOAD_ACQUIRE(ages->children[side]), queue);
}

static size_t earliest_at(const Ages *ages, Queue queue) {
    return min_size(__atomic_load_n(&ages->own[queue], __ATOMIC_SEQ_CST),
                    min_size(child_time(ages, 0, queue), child_time(ages, 1, queue)));
}

static bool replace(Ages *ages, Queue queue, size_t from, size_t to) {
    return __atomic_compare_exchange_n(&ages->subtree[queue], &from, to, false, __ATOMIC_SEQ_CST,
                                       __ATOMIC_RELAXED);
}

static void lower_from(Ages *ages, Queue queue, size_t time) {
    for (; ages; ages = ages->parent)
        for (size_t seen; (seen = subtree_time(ages, queue)) > time;)
            replace(ages, queue, seen, time);
}

/* The addition orders the store before the loads: either this thread sees that a search has raised
 * a time, or that search sees the new one. */
void ages_lower(Ages *ages, Queue queue) {
    lower_from(ages, queue, __atomic_add_fetch(&ages->own[queue], 0, __ATOMIC_SEQ_CST));
}

static void correct(Ages *ages, Queue queue) {
    size_t seen = subtree_time(ages, queue);
    size_t earliest = earliest_at(ages, queue);
    if (earliest > seen && replace(ages, queue, seen, earliest))
        lower_from(ages, queue, earliest_at(ages, queue));
}

static Ages *search(Ages *ages, Queue queue, size_t *before) {
    if (subtree_time(ages, queue) >= *before)
        return NULL;
    size_t own = LOAD(ages->own[queue]);
    Ages *oldest = own < *before ? ages : NULL;
    *before = min_size(*before, own);
    int first = child_time(ages, 1, queue) < child_time(ages, 0, queue);
    oldest = search(LOAD_ACQUIRE(ages->children[first]), queue, before) ?: oldest;
    oldest = search(LOAD_ACQUIRE(ages->children[!first]), queue, before) ?: oldest;
    correct(ages, queue);
    return oldest;
}

Ages *ages_find_oldest(Queue queue, size_t *before) {
    return search(LOAD_ACQUIRE(root), queue, before);
}

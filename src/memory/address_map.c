#include "memory/address_map.h"

#include "base/lock.h"
#include "memory/kernel.h"

#define SITE_BUCKETS 4096
#define SITES_AT_ONCE ((size_t)1024)
#define RESERVED_SITES 16

Shortcut shortcuts[SHORTCUTS];

/* Each change is published by one store, so a fork leaves nothing half done. */
static Lock lock;
static Site *buckets[SITE_BUCKETS];
static Site *newest;
static Site first_sites[2 * RESERVED_SITES]; /* all that a small process needs */
static Site *spares = first_sites;
static size_t spare_count = COUNT_OF(first_sites);

static Site **bucket_for(const void *address) {
    return &buckets[(uintptr_t)address / STRETCH_SIZE % SITE_BUCKETS];
}

Site *site_find(const void *address) {
    Site *site = LOAD_ACQUIRE(*bucket_for(address));
    while (site && site->key != stretch_key(address))
        site = site->next_in_bucket;
    return site;
}

Site *site_newest(void) {
    return LOAD_ACQUIRE(newest);
}

static bool replenish(void) {
    Site *more = spare_count < RESERVED_SITES ? kernel_map(SITES_AT_ONCE * sizeof(Site)) : NULL;
    if (more) {
        STORE_RELEASE(spares, more);
        STORE_RELEASE(spare_count, SITES_AT_ONCE);
    }
    return spare_count >= RESERVED_SITES;
}

bool site_reserve(void) {
    lock_acquire(&lock);
    bool is_reserved = replenish();
    lock_release(&lock);
    return is_reserved;
}

static Site *add_site(const void *address) {
    replenish();
    if (spare_count == 0)
        return NULL;
    STORE(spare_count, spare_count - 1);
    Site *site = spares;
    STORE_RELEASE(spares, site + 1);
    *site = (Site){stretch_key(address), *bucket_for(address), .older = newest};
    STORE_RELEASE(newest, site);
    STORE_RELEASE(*bucket_for(address), site);
    return site;
}

Site *site_ensure(const void *address) {
    Site *site = site_find(address);
    if (LIKELY(site))
        return site;
    lock_acquire(&lock);
    site = site_find(address);
    if (!site)
        site = add_site(address);
    lock_release(&lock);
    return site;
}

Window *window_ensure(const void *address) {
    Window *window = window_find(address);
    Site *site = window ? NULL : site_ensure(address);
    if (!site)
        return window;
    lock_acquire(&lock);
    window = site->window ? site->window : kernel_map_sparse(round_up(sizeof(Window), page_size));
    STORE_RELEASE(site->window, window);
    Shortcut *shortcut = shortcut_for(address);
    if (window && !shortcut->key) {
        shortcut->window = window;
        STORE_RELEASE(shortcut->key, site->key);
    }
    lock_release(&lock);
    return window;
}

Recuts *recuts_ensure(const void *address) {
    Site *site = site_find(address);
    if (!LOAD_ACQUIRE(site->window->recuts)) {
        lock_acquire(&lock);
        if (!site->recuts)
            site->recuts = kernel_map_sparse(sizeof(Recuts));
        STORE_RELEASE(site->window->recuts, site->recuts);
        lock_release(&lock);
    }
    return LOAD(site->window->recuts);
}

static Span pages_of(Window *window) {
    return (Span){(char *)window, align_up(window + 1, page_size)};
}

void address_map_release(Span pages) {
    for (char *at = align_up(pages.start, STRETCH_SIZE); at + STRETCH_SIZE <= pages.end;
         at += STRETCH_SIZE) {
        Window *window = window_find(at);
        if (window && window->recuts)
            kernel_release((Span){(char *)window->recuts, (char *)(window->recuts + 1)});
        if (window)
            kernel_release(pages_of(window));
    }
}

size_t address_map_resident_bytes(void) {
    size_t bytes = 0;
    for (Site *site = site_newest(); site; site = site->older)
        if (LOAD(site->window))
            bytes += kernel_resident_bytes(pages_of(LOAD(site->window)));
    return bytes;
}

#include "entry/attachment.h"

#include <errno.h>

#include "entry/lifecycle.h"
#include "observers/beacon.h"
#include "observers/observe.h"
#include "observers/recording.h"
#include "observers/sampler.h"
#include "observers/tracker.h"
#include "options/paths.h"
#include "process/retention.h"
#include "process/trim.h"
#include "threads/taking.h"
#include "traces/own_work.h"

/* A tool that has not changed its request for this long is taken for dead. */
#define LEASE_MILLISECONDS 3000

static Lock lock;
static uint64_t last_request;
static uint64_t last_change;

static void set_sampling(bool is_on) {
    STORE(options.is_attached, is_on);
    lifecycle_choose_route();
    caches_divert(observe_diversion());
}

static void begin(uint64_t run) {
    /* A block may have been sampled too late for the last run, and then freed unseen. */
    if (!profile_path.pattern) {
        tracker_clear();
        sampler_restart(min_size(LOAD(beacon.sampling), LONGEST_SAMPLING));
    }
    bool has_memory = recording_start_in_memory();
    STORE(beacon.refusal, has_memory ? REFUSAL_NONE : REFUSAL_NO_MEMORY);
    STORE_RELEASE(beacon.run_served, run);
    set_sampling(has_memory);
}

static void end(void) {
    set_sampling(false);
    STORE_RELEASE(beacon.run_served, 0);
    recording_discard();
    if (!profile_path.pattern)
        tracker_clear();
}

static void follow(uint64_t request) {
    uint64_t now = kernel_milliseconds();
    last_change = request != last_request ? now : last_change;
    last_request = request;
    bool may_sample = beacon.refusal == REFUSAL_NONE || beacon.refusal == REFUSAL_NO_MEMORY;
    uint64_t run = may_sample && now - last_change < LEASE_MILLISECONDS ? request >> 32 : 0;
    if (beacon.run_served != 0 && beacon.run_served != run)
        end();
    if (run == 0)
        __atomic_compare_exchange_n(&beacon.request, &request, 0, false, __ATOMIC_RELAXED,
                                    __ATOMIC_RELAXED);
    else if (beacon.run_served != run)
        begin(run);
}

static void obey(void) {
    STORE(beacon.is_obeying, true);
    Orders orders = {.any = __atomic_exchange_n(&beacon.orders.any, 0, __ATOMIC_SEQ_CST)};
    bool is_allowed = beacon.refusal != REFUSAL_SET_ID;
    /* A chosen bound would go on asking for barriers. */
    if (orders.changes_bound == ORDER_GIVEN_IN_SANDBOX && is_allowed)
        STORE(options.membarrier, false);
    if (orders.changes_bound && is_allowed)
        retention_set_bound(max_size(LOAD(beacon.bound), LEAST_RETAINED_FOR_SLABS));
    if (orders.trims && is_allowed)
        trim_all(orders.trims != ORDER_GIVEN_IN_SANDBOX);
    STORE_RELEASE(beacon.is_obeying, false);
}

void attachment_serve(void) {
    if (locks_held > 0 || in_own_work() || !lock_try(&lock))
        return;
    int saved_errno = errno;
    if (LOAD(beacon.orders.any))
        obey();
    if (LOAD(beacon.request))
        follow(LOAD(beacon.request));
    errno = saved_errno;
    lock_release(&lock);
}

/* Its first call then ends the sampling. */
AT_START void attachment_after_fork_in_child(void) {
    if (LOAD(beacon.request) != 0)
        STORE(beacon.request, REQUEST_TO_STOP);
    if (LOAD(beacon.is_obeying))
        STORE(beacon.is_obeying, false);
}

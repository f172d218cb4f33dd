#include "observers/reports.h"

#include <errno.h>
#include <pthread.h>

#include "checks/leaks.h"
#include "checks/link.h"
#include "io/log.h"
#include "observers/stats.h"
#include "traces/own_work.h"

COLD bool reports_print(bool statistics, bool leaks, Occasion occasion) {
    int saved_errno = errno;
    int cancel_state;
    pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &cancel_state);
    own_work_begin();
    leaks = leaks && (!options.is_under_tool || mm_check_link.before_leak_check());
    bool prints = statistics || !options.is_under_tool;
    Destination destination = prints ? log_open() : (Destination){.fd = -1};
    Writer writer = {.fd = destination.fd};
    if (statistics)
        stats_print(&writer);
    bool is_any_lost = leaks && leaks_report(&writer, occasion);
    writer_flush(&writer);
    log_close(destination);
    own_work_end();
    pthread_setcancelstate(cancel_state, NULL);
    errno = saved_errno;
    return is_any_lost;
}

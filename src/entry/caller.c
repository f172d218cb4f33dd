#include "entry/caller.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>

#include "checks/findings.h"
#include "entry/attachment.h"
#include "io/log.h"
#include "io/module.h"

static void print(Caller caller, const char *what) {
    const CallSite *site = caller.site;
    /* One byte back is inside the call instruction, and so on the caller's line. */
    const char *call = (const char *)caller.return_address - 1;
    int saved_errno = errno;
    Module module;
    if (site->file)
        log_message("%s(): %s, called from %s:%d", site->function, what, site->file, site->line);
    else if (module_find(call, &module))
        log_message("%s(): %s, called from %s+0x%zx", site->function, what, module.path,
                    (size_t)((uintptr_t)call - module.bias));
    else
        log_message("%s(): %s, called from %p", site->function, what, (const void *)call);
    errno = saved_errno;
}

static NOINLINE void print_fault(Caller caller, const char *description, const void *address) {
    char what[256];
    (void)snprintf(what, sizeof what, "%s: %p", description, address);
    print(caller, what);
}

COLD void report_fault(Caller caller, Fault fault, const void *address, bool while_freeing) {
    const char *description = fault_describe(fault, while_freeing);
    Trace trace = trace_of(caller);
    if (fault != FAULT_REPORTED && options.check)
        findings_report_call(caller.site->function, fault, description, address,
                             trace_origin(&trace));
    else if (fault != FAULT_REPORTED)
        print_fault(caller, description, address);
    if (options.on_error == ON_ERROR_BY_FAMILY ? caller.site->is_standard
                                               : options.on_error == ON_ERROR_ABORT)
        abort();
}

void report_late_fault(Caller caller) {
    LateFault late = late_fault;
    late_fault.fault = FAULT_NONE;
    if (late.fault != FAULT_NONE)
        report_fault(caller, late.fault, late.address, true);
}

NOINLINE void finish_call_slowly(Caller caller) {
    if (retention_is_due())
        retention_enforce();
    if (LOAD(dump_is_due))
        dump_serve_signal();
    if (beacon_has_message())
        attachment_serve();
    report_late_fault(caller);
}

COLD void *report_failure(Caller caller, int error, size_t size) {
    if (caller.site->file) {
        char what[128];
        (void)snprintf(what, sizeof what, "allocation of %zu bytes failed: %s", size,
                       error == ENOMEM ? "out of memory" : "the alignment is not a power of two");
        print(caller, what);
    }
    errno = error;
    return NULL;
}

void report_free_of_null(Caller caller) {
    if (caller.site->file)
        print(caller, "free of NULL");
}

#include "base/fault.h"

THREAD_LOCAL LateFault late_fault;

const char *fault_describe(Fault fault, bool while_freeing) {
    switch (fault) {
    case FAULT_FREED:
        return while_freeing ? "double free, or invalid pointer into free memory"
                             : "invalid pointer: the block is already freed";
    case FAULT_INTERIOR:
        return "invalid pointer: not the start of a live block";
    case FAULT_MISALIGNED:
        return "invalid pointer: misaligned, so not a live block";
    case FAULT_FOREIGN:
        return "invalid pointer: not a live block (a double free, stack or static memory, or "
               "another allocator's block)";
    case FAULT_OTHER_HEAP:
        return "invalid pointer: not a live block of this heap (it is of another heap, or of none)";
    case FAULT_DAMAGED:
        return "damaged block header, probably by an overflow";
    case FAULT_RACED:
        return "an earlier double free, by two threads at once";
    case FAULT_NOT_A_HEAP:
        return "not a heap, or a destroyed one";
    case FAULT_PROCESS_HEAP:
        return "the process heap cannot be destroyed";
    case FAULT_REPORTED:
    case FAULT_NONE:
        break;
    }
    return "no fault";
}

/* LeakSanitizer's functions, which programs call or define through weak symbols. */
#pragma once

#include "base/common.h"

/* Passes the program's own suppressions and options on to mm-check. False if it wants no check. */
bool lsan_before_leak_check(void);

void __lsan_ignore_object(const void *p);
void __lsan_disable(void);
void __lsan_enable(void);
void __lsan_register_root_region(const void *start, size_t size);
void __lsan_unregister_root_region(const void *start, size_t size);
int __lsan_do_recoverable_leak_check(void);
void __lsan_do_leak_check(void);

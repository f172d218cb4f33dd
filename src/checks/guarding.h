/* Which blocks get a guard page, and how closely they end at it. */
#pragma once

#include "core/heap.h"
#include "traces/origins.h"

/* For MM_CHECK=sample, which decides before it takes a stack. */
bool guarding_samples(void);

/* For the modes that check every block. */
bool guarding_chooses(size_t size, const Origin *origin);

size_t guarding_alignment(const Request *request, const Trace *trace);

/* Keeps the frames in a library that has been closed from being taken for those of the next one at
 * that address. Each such frame of an origin is replaced by a made-up address, which stands for the
 * library's file and a place in it. */
#pragma once

#include "io/module.h"

/* For every traced call. The loader allocates and frees while it opens or closes a library. */
void plug_ins_notice_call(const void *caller);

/* Before frames are named. */
void plug_ins_catch_up(void);

/* As module_find, also for a made-up address, and with a plug-in's absolute path. */
bool plug_ins_find_module(const void *address, Module *module);

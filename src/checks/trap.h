/* Reports an access to a guarded block's inaccessible pages, and passes on every other fault. */
#pragma once

void trap_install(void);

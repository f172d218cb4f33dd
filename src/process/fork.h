/* Brings the heaps to rest for a fork, so that the child can use all of them. */
#pragma once

/* The prepare handler. It holds no lock when it returns, and waits for none for long. */
void fork_prepare(void);

/* bugs.c as C++, where it uses new[] and delete[]. */
#include "bugs.c"

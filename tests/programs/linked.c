/* Says whether libmm serves libc in this program, and writes a snapshot and a profile if asked. */
#include <errno.h>
#include <malloc.h>
#include <stdio.h>
#include <string.h>

#include "mm.h"

int main(int argc, char **argv) {
    char *text = strdup("text");
    printf("%s %s\n", mm_owns(text) && mallinfo2().uordblks > 0 ? "served by libmm" : "not served",
           mm_version());
    if (argc > 1) {
        const char *path = *argv[1] ? argv[1] : NULL;
        printf("snapshot: %s\n", mm_write_snapshot(path) == 0 ? "written" : strerrorname_np(errno));
        printf("profile: %s\n", mm_write_profile(NULL) == 0 ? "written" : strerrorname_np(errno));
    }
    mm_free(text);
    return 0;
}

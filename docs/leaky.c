/* The program that observing.md examines. It forgets every tenth message. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static char *read_message(size_t size) {
    char *message = malloc(size);
    if (!message) {
        perror("read_message");
        exit(1);
    }
    return memset(message, 'm', size);
}

int main(void) {
    static char *queue[50000];
    for (int i = 0; i < 50000; i++)
        queue[i] = read_message(400);
    for (int i = 0; i < 50000; i++)
        if (i % 10 != 0)
            free(queue[i]);
    return 0;
}

/* `live_blocks COUNT` builds a tree of so many blocks, and prints the monotonic clock at exit. */
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

#include "support/random.h"

typedef struct Node {
    struct Node *child;
    struct Node *sibling;
} Node;

Node *root;

int main(int argc, char **argv) {
    size_t count = argc > 1 ? strtoul(argv[1], NULL, 10) : 0;
    Node **nodes = count > 0 ? calloc(count, sizeof(Node *)) : NULL;
    if (!nodes)
        return 2;
    Random random = random_seeded(1);
    for (size_t i = 0; i < count; i++) {
        nodes[i] = calloc(1, random_between(&random, sizeof(Node), 128));
        if (!nodes[i])
            abort();
        if (i > 0) {
            Node *parent = nodes[random_below(&random, i)];
            nodes[i]->sibling = parent->child;
            parent->child = nodes[i];
        }
    }
    root = nodes[0];
    free((void *)nodes);
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    printf("%.6f\n", (double)now.tv_sec + (double)now.tv_nsec / 1e9);
    return 0;
}

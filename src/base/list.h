/* An intrusive doubly linked list. All zeros is an empty list, so fresh pages need no set-up. */
#pragma once

#include "base/common.h"

typedef struct Link {
    struct Link *previous;
    struct Link *next;
} Link;

typedef struct List {
    Link *first;
    Link *last;
    size_t count;
} List;

#define LIST_EACH(link, list) for (Link * (link) = (list)->first; (link); (link) = (link)->next)

static inline void list_append(List *list, Link *link) {
    link->previous = list->last;
    link->next = NULL;
    *(list->last ? &list->last->next : &list->first) = link;
    list->last = link;
    list->count++;
}

static inline void list_prepend(List *list, Link *link) {
    link->previous = NULL;
    link->next = list->first;
    *(list->first ? &list->first->previous : &list->last) = link;
    list->first = link;
    list->count++;
}

static inline void list_remove(List *list, Link *link) {
    *(link->previous ? &link->previous->next : &list->first) = link->next;
    *(link->next ? &link->next->previous : &list->last) = link->previous;
    list->count--;
}

/* A correct program that keeps an object with private data. It declares what it needs of GObject.
 */
#include <stddef.h>

typedef size_t GType;
GType g_type_register_static_simple(GType parent, const char *name, unsigned class_size,
                                    void (*start_class)(void *), unsigned size, void *start,
                                    int flags);
GType g_initially_unowned_get_type(void);
void g_type_class_add_private(void *type_class, size_t size);
void *g_object_new(GType type, const char *first_property, ...);

static void *volatile kept;

static void start_class(void *type_class) {
    g_type_class_add_private(type_class, 32);
}

int main(void) {
    GType parent = g_initially_unowned_get_type();
    kept = g_object_new(
        g_type_register_static_simple(parent, "Shelf", 256, start_class, 64, NULL, 0), NULL);
    return 0;
}

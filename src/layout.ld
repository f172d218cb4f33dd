/* The kernel maps a file's pages in large groups, but never across segments. So the code that most
 * processes never run gets a segment of its own, which also cuts the unwind tables off. */
SECTIONS {
    .text.seldom : ALIGN(CONSTANT(MAXPAGESIZE)) {
        */traces/*.o(.text .text.unlikely .text.unlikely.*)
        */checks/*.o(.text .text.unlikely .text.unlikely.*)
        */observers/*.o(.text .text.unlikely .text.unlikely.*)
        */entry/ending.o(.text.unlikely)
        */entry/mm_*.o(.text .text.unlikely .text.unlikely.*)
        */io/*.o(.text)
        */core/best_fit.o(.text) */core/parking.o(.text) */slabs/view.o(.text)
        */process/survey.o(.text) */process/usage.o(.text) */process/diagnose.o(.text .text.unlikely)
        */entry/attachment.o(.text .text.unlikely) */entry/check_hooks.o(.text.unlikely)
        */entry/private_heap.o(.text) */entry/introspection.o(.text)
        */preload/cxx_operators.o(.text .text.unlikely .text.unlikely.*)
        */preload/allocx.o(.text) */preload/mallctl.o(.text) */preload/tcmalloc.o(.text)
        . = ALIGN(CONSTANT(MAXPAGESIZE));
    }
} INSERT AFTER .rodata;

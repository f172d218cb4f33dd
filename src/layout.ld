/* The kernel maps a file's pages in large groups, but never across segments. So the code that most
 * processes never run gets a segment of its own, which also cuts the unwind tables off. */
SECTIONS {
    .text.seldom : ALIGN(CONSTANT(MAXPAGESIZE)) {
        */traces/*.o(.text .text.unlikely .text.unlikely.*)
        */checks/*.o(.text .text.unlikely .text.unlikely.*)
        */observers/*.o(.text .text.unlikely .text.unlikely.*)
        */entry/ending.o(.text.unlikely)
        */entry/mm_*.o(.text .text.unlikely .text.unlikely.*)
        */preload/cxx_*.o(.text .text.unlikely .text.unlikely.*)
        . = ALIGN(CONSTANT(MAXPAGESIZE));
    }
} INSERT AFTER .rodata;

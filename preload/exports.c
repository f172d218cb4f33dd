#include "preload/exports.h"

__asm__(".pushsection .rodata\n"
        ".globl exported_names\n"
        ".hidden exported_names\n"
        "exported_names: .incbin \"src/exports.txt\"\n"
        ".byte 0\n"
        ".popsection");

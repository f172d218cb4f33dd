/* Runs a shell command from a test. The Makefile defines ROOT and BUILD as absolute paths. */
#pragma once

typedef struct Result {
    int status;   /* the exit status, or 128 + the signal */
    char *output; /* stdout and stderr together */
} Result;

/* The command is ended after two minutes. */
Result run(const char *format, ...) __attribute__((format(printf, 1, 2)));

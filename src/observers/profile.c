#include "observers/profile.h"

#include <errno.h>
#include <stdio.h>
#include <string.h>
#include <time.h>

#include "observers/sampler.h"
#include "observers/tracker.h"
#include "traces/symbols.h"

/* The field numbers of profile.proto. */
enum {
    PROFILE_SAMPLE_TYPE = 1,
    PROFILE_SAMPLE = 2,
    PROFILE_MAPPING = 3,
    PROFILE_LOCATION = 4,
    PROFILE_FUNCTION = 5,
    PROFILE_STRING = 6,
    PROFILE_TIME = 9,
    PROFILE_PERIOD_TYPE = 11,
    PROFILE_PERIOD = 12,
    PROFILE_COMMENT = 13,
    PROFILE_DEFAULT_TYPE = 14,
};
enum { TYPE_NAME = 1, TYPE_UNIT };
enum { SAMPLE_LOCATION = 1, SAMPLE_VALUE };
enum {
    MAPPING_ID = 1,
    MAPPING_START,
    MAPPING_END,
    MAPPING_FILE_OFFSET,
    MAPPING_FILE,
    MAPPING_BUILD_ID,
    MAPPING_HAS_FUNCTIONS
};
enum { LOCATION_ID = 1, LOCATION_MAPPING, LOCATION_ADDRESS, LOCATION_LINE };
enum { LINE_FUNCTION = 1 };
enum { FUNCTION_ID = 1, FUNCTION_NAME, FUNCTION_SYSTEM_NAME };
enum { WIRE_NUMBER = 0, WIRE_BYTES = 2 };

/* Large enough for the nested messages, but for a sample's frames: a field takes at most 11 bytes.
 */
typedef struct Message {
    size_t length;
    unsigned char bytes[11 * 8];
} Message;

/* Fields may come in any order, so each string is written when it is first needed. */
typedef struct Output {
    Writer *writer;
    uint64_t strings;
} Output;

static void put_varint(Message *message, uint64_t value) {
    for (; value >= 0x80; value >>= 7)
        message->bytes[message->length++] = (unsigned char)(value | 0x80);
    message->bytes[message->length++] = (unsigned char)value;
}

static void put_number(Message *message, unsigned field, uint64_t value) {
    put_varint(message, field << 3 | WIRE_NUMBER);
    put_varint(message, value);
}

static void put_length(Message *message, unsigned field, size_t length) {
    put_varint(message, field << 3 | WIRE_BYTES);
    put_varint(message, length);
}

static void write_field(Output *output, unsigned field, const void *bytes, size_t length) {
    Message head = {0};
    put_length(&head, field, length);
    writer_bytes(output->writer, head.bytes, head.length);
    writer_bytes(output->writer, bytes, length);
}

static uint64_t write_string(Output *output, const char *text) {
    write_field(output, PROFILE_STRING, text, strlen(text));
    return output->strings++;
}

static uint64_t write_type(Output *output, unsigned field, const char *name, const char *unit) {
    Message type = {0};
    uint64_t name_index = write_string(output, name);
    put_number(&type, TYPE_NAME, name_index);
    put_number(&type, TYPE_UNIT, write_string(output, unit));
    write_field(output, field, type.bytes, type.length);
    return name_index;
}

static void write_heading(Output *output, const char *moment) {
    write_string(output, "");
    write_type(output, PROFILE_SAMPLE_TYPE, "alloc_objects", "count");
    write_type(output, PROFILE_SAMPLE_TYPE, "alloc_space", "bytes");
    write_type(output, PROFILE_SAMPLE_TYPE, "inuse_objects", "count");
    uint64_t inuse_space = write_type(output, PROFILE_SAMPLE_TYPE, "inuse_space", "bytes");
    write_type(output, PROFILE_PERIOD_TYPE, "space", "bytes");
    char comment[64];
    (void)snprintf(comment, sizeof comment, "libmm-profile 1, at %s", moment);
    Message fields = {0};
    put_number(&fields, PROFILE_COMMENT, write_string(output, comment));
    put_number(&fields, PROFILE_DEFAULT_TYPE, inuse_space);
    put_number(&fields, PROFILE_PERIOD, sampler_current_interval());
    put_number(&fields, PROFILE_TIME, (uint64_t)time(NULL) * 1000000000);
    writer_bytes(output->writer, fields.bytes, fields.length);
}

static void write_mapping(Output *output, uint64_t id, const Module *module) {
    char build_id[129] = "";
    for (size_t i = 0; i < span_size(module->build_id) && 2 * i + 2 < sizeof build_id; i++)
        (void)snprintf(build_id + 2 * i, 3, "%02x", (unsigned char)module->build_id.start[i]);
    Message mapping = {0};
    put_number(&mapping, MAPPING_ID, id);
    put_number(&mapping, MAPPING_START, (uintptr_t)module->segment.start);
    put_number(&mapping, MAPPING_END, (uintptr_t)module->segment.end);
    put_number(&mapping, MAPPING_FILE_OFFSET, module->file_offset);
    put_number(&mapping, MAPPING_FILE, write_string(output, module->path));
    put_number(&mapping, MAPPING_BUILD_ID, write_string(output, build_id));
    put_number(&mapping, MAPPING_HAS_FUNCTIONS, true);
    write_field(output, PROFILE_MAPPING, mapping.bytes, mapping.length);
}

static uint64_t write_function_name(Output *output, const Symbol *symbol) {
    if (symbol->function)
        return write_string(output, symbol->function);
    char name[128];
    const Module *module = symbol->image ? &symbol->image->module : NULL;
    (void)snprintf(name, sizeof name, "%.100s+0x%zx", module ? basename(module->path) : "?",
                   (size_t)((uintptr_t)symbol->address - (module ? module->bias : 0)));
    return write_string(output, name);
}

static uint64_t id_of(const Symbols *symbols, const Symbol *symbol) {
    return (uint64_t)(symbol - symbols->symbols) + 1;
}

/* Each location gets a function of its own; pprof merges those that have the same name. */
static void write_location(Output *output, const Symbols *symbols, const Symbol *symbol) {
    uint64_t id = id_of(symbols, symbol);
    uint64_t name = write_function_name(output, symbol);
    Message function = {0};
    put_number(&function, FUNCTION_ID, id);
    put_number(&function, FUNCTION_NAME, name);
    put_number(&function, FUNCTION_SYSTEM_NAME, name);
    write_field(output, PROFILE_FUNCTION, function.bytes, function.length);

    Message line = {0};
    put_number(&line, LINE_FUNCTION, id);
    Message location = {0};
    put_number(&location, LOCATION_ID, id);
    if (symbol->image)
        put_number(&location, LOCATION_MAPPING, (uint64_t)(symbol->image - symbols->images) + 1);
    put_number(&location, LOCATION_ADDRESS, (uintptr_t)symbol->address);
    put_length(&location, LOCATION_LINE, line.length);
    put_number(&location, LINE_FUNCTION, id);
    write_field(output, PROFILE_LOCATION, location.bytes, location.length);
}

static Message frame_field(const Symbols *symbols, const char *frame) {
    Message field = {0};
    put_number(&field, SAMPLE_LOCATION, id_of(symbols, symbols_find(symbols, frame)));
    return field;
}

static void write_sample(Output *output, const Symbols *symbols, const Origin *origin,
                         const double *values) {
    static unsigned char sample[11 * (DEEPEST_TRACE + 1 + MEASURES)]; /* dump.c takes a lock */
    Message figures = {0};
    for (size_t i = 0; i < MEASURES; i++)
        put_number(&figures, SAMPLE_VALUE, values[i] > 0 ? (uint64_t)(2 * values[i] + 1) / 2 : 0);
    unsigned char *end = sample;
    for (size_t i = 0; i < origin->depth; i++) {
        Message field = frame_field(symbols, origin->frames[i]);
        end = mempcpy(end, field.bytes, field.length);
    }
    end = mempcpy(end, figures.bytes, figures.length);
    write_field(output, PROFILE_SAMPLE, sample, (size_t)(end - sample));
}

void profile_write(Writer *writer, const char *moment) {
    Estimates estimates;
    Symbols symbols;
    if (!tracker_copy(&estimates)) {
        writer->error = ENOMEM;
        return;
    }
    if (symbols_resolve(&symbols, estimates.origins, estimates.count)) {
        Output output = {writer, 0};
        write_heading(&output, moment);
        for (size_t i = 0; i < symbols.image_count; i++)
            write_mapping(&output, i + 1, &symbols.images[i].module);
        for (size_t i = 0; i < symbols.count; i++)
            write_location(&output, &symbols, &symbols.symbols[i]);
        for (size_t i = 0; i < estimates.count; i++)
            write_sample(&output, &symbols, estimates.origins[i], estimates.values[i]);
        symbols_free(&symbols);
    } else {
        writer->error = ENOMEM;
    }
    tracker_free_copy(&estimates);
}

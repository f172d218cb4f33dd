# `make` builds the libraries; `make help` lists the other targets.

VERSION := $(shell sed -n 's/^\#define MM_VERSION "\(.*\)"/\1/p' src/mm.h)
SONAME := libmm.so.1

CFLAGS ?= -O2 -g
OBJCOPY ?= $(shell $(CC) -print-prog-name=objcopy)
# BUILD takes the intermediate files and OUT the libraries, so that variants can stand side by side.
BUILD ?= build
OUT ?= .

WARNINGS := -Wall -Wextra -Wshadow -Wstrict-prototypes -Wmissing-prototypes -Wvla
# -fno-builtin-...: the compiler would turn malloc and memset into a call of calloc.
NO_BUILTINS := $(addprefix -fno-builtin-,malloc calloc realloc free aligned_alloc posix_memalign)
COMMON_FLAGS := -std=gnu11 -D_GNU_SOURCE -Isrc -I. -pthread $(WARNINGS)
# -fno-tree-slp-vectorize: gcc would store two words and load them as one, which stalls the CPU.
LIBRARY_FLAGS := $(COMMON_FLAGS) $(NO_BUILTINS) -fPIC -fvisibility=hidden -fno-strict-aliasing \
	-fno-tree-slp-vectorize -fno-plt -fdata-sections -fasynchronous-unwind-tables
# initfirst: see src/entry/lifecycle.c. nodelete: threads that outlive dlclose run our destructor.
# now: lazy binding must not run inside malloc. sort-section: small variables share a page.
SHARED_FLAGS := -shared -pthread -Wl,-soname,$(SONAME),-z,initfirst,-z,nodelete,-z,now,-z,relro \
	-Wl,--sort-section=alignment

# src/libc has what differs in the code. mm-check needs glibc.
HAS_GLIBC := $(shell $(CC) $(CPPFLAGS) -include stdint.h -dM -E -x c /dev/null | grep -w __GLIBC__)

# The script is written for GNU ld's layout on x86-64.
LINKER := $(shell $(CC) -dumpmachine; $(CC) $(LDFLAGS) -Wl,--version 2>/dev/null | head -1)
LAYOUT := $(if $(and $(filter x86_64-%,$(LINKER)),$(findstring GNU ld,$(LINKER))),-T src/layout.ld)

SOURCES := $(sort $(wildcard src/*/*.c preload/*.c))
OBJECTS := $(SOURCES:%.c=$(BUILD)/%.o)
CHECK_OBJECTS := $(patsubst %.c,$(BUILD)/%.o,$(wildcard preload/check/*.c))
CHECK_LIBRARY := $(if $(HAS_GLIBC),$(OUT)/libmm-check.so)
LIBRARIES := $(CHECK_LIBRARY) $(OUT)/libmm.so $(OUT)/$(SONAME) $(OUT)/libmm.a
PROBE_OBJECTS := $(patsubst %.c,$(BUILD)/%.o,$(wildcard scripts/probe/*.c))
PROBE := $(OUT)/libmm-probe

LIBC_STAMP := $(BUILD)/for-$(if $(HAS_GLIBC),glibc,musl)

.DELETE_ON_ERROR:
.PHONY: all run clean help

all: $(LIBRARIES) $(PROBE) ## build libmm.so and libmm.a, and what the tools need

# Objects for one libc must not be taken for the other's.
$(LIBC_STAMP):
	@mkdir -p $(@D) $(OUT) && rm -f $(BUILD)/for-glibc $(BUILD)/for-musl $(OUT)/libmm-check.so && touch $@

# Every process has the library's code resident, so the folders off the hot paths are compiled for size.
$(foreach folder,base io options traces checks observers,$(BUILD)/src/$(folder)/%.o) $(BUILD)/src/entry/private_heap.o: SIZE_FLAGS := $(if $(filter -O2 -O3,$(CFLAGS)),-Os)

# The fast paths take 4% longer when they start in the middle of a cache line.
$(BUILD)/preload/shim.o $(BUILD)/preload/cxx_operators.o $(BUILD)/src/entry/cached_calls.o: SIZE_FLAGS := -falign-functions=64

# -fno-lto: libmm.a needs real code, and a call of our own exports must stay open to interposition.
$(BUILD)/%.o: %.c Makefile $(LIBC_STAMP)
	@mkdir -p $(@D)
	$(CC) $(LIBRARY_FLAGS) $(CPPFLAGS) $(CFLAGS) $(SIZE_FLAGS) -fno-lto -fsemantic-interposition -MMD -MP -c $< -o $@

$(BUILD)/preload/exports.o: src/exports.txt

$(OUT)/libmm.so: $(OBJECTS) src/layout.ld src/interposable.list
	$(CC) $(CFLAGS) $(SHARED_FLAGS) $(LAYOUT) $(LDFLAGS) -Wl,--dynamic-list=src/interposable.list $(OBJECTS) -o $@

$(OUT)/libmm-check.so: $(CHECK_OBJECTS)
	$(CC) $(CFLAGS) -shared -Wl,-z,now,-z,relro $(LDFLAGS) $^ -o $@

$(PROBE): $(PROBE_OBJECTS) $(BUILD)/src/io/parse.o
	$(CC) $(CFLAGS) $(LDFLAGS) $^ -o $@

$(OUT)/$(SONAME): $(OUT)/libmm.so
	ln -sf libmm.so $@

# One object whose internal names are local: a static link takes all of it, and nothing clashes.
# It has no C++ operators: a static link would then leave out the runtime's, which they fall back on.
$(OUT)/libmm.a: $(filter-out $(BUILD)/preload/cxx_% $(BUILD)/preload/tcmalloc.o,$(OBJECTS))
	$(CC) -r -nostdlib $^ -o $(BUILD)/libmm.o
	$(OBJCOPY) --localize-hidden $(BUILD)/libmm.o
	rm -f $@
	$(AR) rcs $@ $(BUILD)/libmm.o

CMD ?= $(CC) $(LIBRARY_FLAGS) -O2 -S src/core/heap.c -o $(BUILD)/run.s
run: export RUN_COMMAND = $(if $(filter file,$(origin CMD)),$(CMD),$(value CMD))
run: all ## run the C compiler, or CMD='...', on libmm with the statistics on
	@echo "$$RUN_COMMAND"
	@scripts/mm-run --stats -- sh -c "$$RUN_COMMAND"

clean: ## remove everything that was built
	rm -rf $(BUILD) $(LIBRARIES) $(PROBE) $(OUT)/libmm-check.so

help: ## list the targets
	@sed -n 's/^\([a-z-]*\):.*## \(.*\)/\1\t\2/p' $(MAKEFILE_LIST) | expand -t 12

-include $(OBJECTS:.o=.d) $(CHECK_OBJECTS:.o=.d) $(PROBE_OBJECTS:.o=.d)
-include tests/tests.mk packaging/install.mk

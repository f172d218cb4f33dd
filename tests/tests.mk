# Tests, linters and the benchmark. The top Makefile includes this.

# Debian's own, which sees the python3-* packages.
PYTHON ?= $(firstword $(wildcard /usr/bin/python3) python3)
PYTEST = MM_TEST_BUILD=$(abspath $(BUILD)) $(PYTHON) -B -m pytest -q -rs -p no:cacheprovider
JOBS ?= $(shell nproc)
SUBMAKE = $(MAKE) --no-print-directory -s $(if $(findstring -j,$(MAKEFLAGS)),,-j$(JOBS))
T := $(BUILD)/tests

TEST_FLAGS := $(COMMON_FLAGS) -Itests -fno-builtin -DROOT='"$(abspath $(OUT))"' -DBUILD='"$(abspath $(BUILD))"'
CRITERION_LIBS = $(shell pkg-config --libs criterion)
WITH_LIBMM := -L$(OUT) -lmm -Wl,-rpath,$(abspath $(OUT))
WITHOUT_SHIM := $(filter-out $(BUILD)/preload/%,$(OBJECTS))
LINK_TEST = $(CC) $(CFLAGS) $(LDFLAGS) -pthread $(filter %.o %.a,$^) -o $@

test_objects = $(patsubst tests/%.c,$(T)/objects/%.o,$(wildcard $(addprefix tests/,$1)))
SCENARIO_OBJECTS := $(call test_objects,scenarios/*.c)
KERNEL_WRAPS := -Wl,--wrap=sbrk,--wrap=mmap,--wrap=mremap,--wrap=madvise,--wrap=munmap,--wrap=syscall

$(T)/objects/%.o: tests/%.c Makefile tests/tests.mk $(LIBC_STAMP)
	@mkdir -p $(@D)
	$(CC) $(TEST_FLAGS) $(CPPFLAGS) $(CFLAGS) -MMD -MP -c $< -o $@

# The direct path: the mm_ names and the internals, in a process whose malloc is glibc's.
$(T)/direct: $(call test_objects,base/*.c io/*.c options/*.c slabs/*.c threads/*.c core/*.c entry/*.c traces/*.c support/layout.c support/oracle.c) $(WITHOUT_SHIM)
	$(LINK_TEST) $(CRITERION_LIBS)

# The interposed path: libmm is the malloc of the test process, and of the programs that it runs.
$(T)/interposed: $(call test_objects,preload/*.c support/run.c) $(OUT)/$(SONAME)
	$(LINK_TEST) $(WITH_LIBMM) $(CRITERION_LIBS)

$(T)/scenarios: $(SCENARIO_OBJECTS) $(OUT)/$(SONAME)
	$(LINK_TEST) $(WITH_LIBMM)

# The scenarios on a kernel that can be made to refuse, or to give huge pages unasked.
$(T)/scenarios-wrapped: $(SCENARIO_OBJECTS) $(call test_objects,kernel/*.c) $(OUT)/libmm.a
	$(LINK_TEST) $(KERNEL_WRAPS)

# For tools that bring a malloc of their own.
$(T)/scenarios-direct: $(call test_objects,$(addprefix scenarios/,scenario.c stress.c threads.c ledger.c)) $(WITHOUT_SHIM)
	$(LINK_TEST)

$(T)/fuzz-options $(T)/fuzz-heap: $(T)/fuzz-%: $(T)/objects/fuzz/%.o $(call test_objects,support/oracle.c) $(WITHOUT_SHIM)
	$(LINK_TEST) -fsanitize=fuzzer

$(T)/planted: $(call test_objects,planted/*.c)
	$(LINK_TEST) $(CRITERION_LIBS)

$(T)/patterns $(T)/resident $(T)/no_huge_pages $(T)/live_blocks $(T)/longest_calls $(T)/server_shapes: $(T)/%: $(T)/objects/bench/%.o
	$(LINK_TEST)

$(T)/calls: tests/bench/calls.cpp tests/support/random.h
	@mkdir -p $(@D)
	$(CXX) -std=c++17 -O2 -g -fno-builtin -fsized-deallocation -pthread -Itests $< -o $@

$(T)/resources: tests/bench/resources.cpp tests/support/random.h src/mm.hpp $(OUT)/$(SONAME)
	@mkdir -p $(@D)
	$(CXX) -std=c++17 -O2 -g -pthread -Isrc -Itests $< $(WITH_LIBMM) -o $@

$(T)/containers: tests/bench/programs/containers.cpp
	@mkdir -p $(@D)
	$(CXX) -std=c++17 -O2 -g $< -o $@

$(T)/no_deep_binding.so: tests/bench/no_deep_binding.c
	@mkdir -p $(@D)
	$(CC) $(TEST_FLAGS) $(CFLAGS) -shared -fPIC $< -o $@

$(T)/holes: $(call test_objects,bench/holes.c) $(OUT)/$(SONAME)
	$(LINK_TEST) $(WITH_LIBMM)

# The lock meter: for pthread's mutexes, and in a second build of libmm with the same flags.
METER_OBJECTS := $(call test_objects,bench/lock_meter.c bench/metered_*.c)
$(METER_OBJECTS): TEST_FLAGS += -fPIC
$(T)/objects/bench/server_shapes.o: TEST_FLAGS += -fPIC # or the meter's weak names stay NULL

$(T)/metered_mutexes.so: $(filter-out %_libmm.o,$(METER_OBJECTS))
	$(LINK_TEST) -shared -ldl

$(T)/metered/libmm.so: $(filter-out %_mutexes.o,$(METER_OBJECTS)) $(OUT)/libmm.so
	@rm -f $@
	+$(SUBMAKE) BUILD=$(@D) OUT=$(@D) CFLAGS='$(CFLAGS) -include tests/bench/metered_libmm.h' \
	    LDFLAGS='$(LDFLAGS) -Wl,--wrap=lock_try,--wrap=syscall $(filter %.o,$^)' $@

BENCH_PROGRAMS := $(addprefix $(T)/,patterns calls resources containers resident holes no_huge_pages live_blocks longest_calls no_deep_binding.so)
BENCH_PROGRAMS += $(addprefix $(T)/,server_shapes metered_mutexes.so metered/libmm.so)
TEST_PROGRAMS := $(addprefix $(T)/,direct interposed scenarios scenarios-wrapped) $(BENCH_PROGRAMS)

.PHONY: test test-all test-debian test-programs test-binaries lint format bench soak

test-binaries: all $(TEST_PROGRAMS)

test: ## install what the tests need, and run them (about eight minutes)
	@scripts/install-packages tests/packages/test.txt
	@$(SUBMAKE) test-binaries
	$(T)/direct
	$(T)/interposed
	$(PYTEST) tests/tools

test-all: test ## also other people's test suites, sanitizers, fuzzing, aarch64 and installing
	@scripts/install-packages tests/packages/test-all.txt packaging/packages.txt
	$(PYTEST) tests/full

test-programs: ## install some thirty real programs, and compare their results with and without libmm
	@scripts/install-packages tests/packages/test.txt tests/packages/programs.txt
	@$(SUBMAKE) all
	$(PYTEST) tests/real

SUITE ?= stable
test-debian: ## as root, `make test` in a debootstrap of the newest stable Debian, or of SUITE
	scripts/in-debian $(SUITE) $(BUILD)/debian-$(SUITE) sh -c 'tests/debian/container_recipe.sh && make test'

soak: ## threads, mixed sizes and forks for ten minutes, or SOAK_SECONDS
	@$(SUBMAKE) $(T)/scenarios
	$(T)/scenarios soak

bench: ## compare with glibc, mimalloc, jemalloc and tcmalloc; see BENCH=--help
	@scripts/install-packages tests/packages/bench.txt
	@$(SUBMAKE) all $(BENCH_PROGRAMS)
	$(PYTHON) -B tests/bench/suite.py --build $(BUILD) $(BENCH)

C_FILES := $(wildcard src/*.h src/*/*.[ch] preload/*.[ch] preload/check/*.[ch] scripts/probe/*.[ch] tests/*/*.[ch] docs/*.c docs/examples/*.c)
CXX_FILES := $(wildcard src/*.hpp docs/examples/*.cpp tests/*/*.cpp tests/bench/programs/*.cpp tests/programs/*/*.cpp)
PYTHON_TOOLS := $(addprefix scripts/,mm-bench mm-check mm-profile mm-report mm-stat mmtools)
PYTHON_SOURCE := $(PYTHON_TOOLS) tests/bench
SHELL_FILES := .ci/run scripts/mm-run scripts/install-packages scripts/check-layers scripts/in-debian \
	$(wildcard tests/*/*.sh tests/bench/programs/*.sh packaging/*.sh)

format: ## rewrite the C and C++ files in the project's style
	clang-format -i $(C_FILES) $(CXX_FILES)

lint: ## formatting, static analysis, warnings as errors, and the direction of the includes
	@scripts/install-packages tests/packages/test.txt tests/packages/lint.txt
	scripts/check-layers
	@echo clang-format; clang-format --dry-run --Werror $(C_FILES) $(CXX_FILES)
	$(PYTHON) -m flake8 $(PYTHON_TOOLS) tests
	$(PYTHON) -m mypy --strict --python-version 3.9 --scripts-are-modules --cache-dir $(BUILD)/mypy $(PYTHON_SOURCE)
	shellcheck $(SHELL_FILES)
	for cc in gcc clang; do \
	    $(SUBMAKE) CC=$$cc CFLAGS='-O2 -Werror' BUILD=$(BUILD)/lint-$$cc OUT=$(BUILD)/lint-$$cc lint-compile || exit; \
	done
	$(SUBMAKE) CC=musl-gcc CFLAGS='-O2 -Werror' BUILD=$(BUILD)/lint-musl OUT=$(BUILD)/lint-musl all
	@echo clang-tidy; echo $(filter-out docs/buggy.c,$(filter %.c,$(C_FILES))) | \
	    xargs -n 8 -P $(JOBS) sh -c 'clang-tidy --quiet "$$@" -- $$0' "$(COMMON_FLAGS) -Itests -DROOT=\"\" -DBUILD=\"\"" 2>$(BUILD)/clang-tidy.log

.PHONY: lint-compile
lint-compile: all $(call test_objects,*/*.c)
	$(CC) -std=c99 -pedantic -Wall -Wextra -Werror -DMM_TRACK_CALLERS -fsyntax-only -x c src/mm.h
	for file in src/mm.h $(CXX_FILES); do \
	    $(CC) -std=c++17 -fsized-deallocation -Isrc -Itests -Wall -Wextra -Werror -fsyntax-only -x c++ $$file || exit; \
	done
	for file in docs/examples/*.c; do $(CC) -std=c99 -Isrc -Wall -Wextra -Werror -fsyntax-only $$file || exit; done

-include $(wildcard $(T)/objects/*/*.d)

# Installing, and the Debian package. The top Makefile includes this.

PREFIX ?= /usr/local
LIBDIR ?= $(PREFIX)/lib
TOOLS := mm-run mm-bench mm-check mm-profile mm-report mm-stat
MODULE_DIR = $(PREFIX)/share/libmm/mmtools
MODULES = $(patsubst scripts/mmtools/%,%,$(wildcard $(addprefix scripts/mmtools/,*.py */*.py */*.js)))
CMAKE_FILES := libmm-config.cmake libmm-config-version.cmake
MAN_DIR = $(PREFIX)/share/man

# The tools get the library's place relative to their own, so the whole tree can be moved.
library_from = $(shell realpath -ms --relative-to='$1' '$(LIBDIR)')/$(SONAME)
FILL_IN = sed -e 's|@VERSION@|$(VERSION)|; s|@PREFIX@|$(PREFIX)|; s|@LIBDIR@|$(LIBDIR)|' \
	-e "s|@HEADERS_FROM_LIBDIR@|$$(realpath -ms --relative-to='$(LIBDIR)' '$(PREFIX)/include')|"

# $(call install_through,COMMAND,SOURCE,MODE,DESTINATION)
install_through = $1 $2 >$(BUILD)/installing && install -Dm$3 $(BUILD)/installing "$(DESTDIR)$4" && rm $(BUILD)/installing

.PHONY: install uninstall deb

install: all ## install under PREFIX (/usr/local); also takes DESTDIR and LIBDIR
	$(if $(filter /%,$(firstword $(PREFIX))),,$(error PREFIX must be an absolute path))
	$(if $(filter /%,$(firstword $(LIBDIR))),,$(error LIBDIR must be an absolute path))
	install -Dm644 $(OUT)/libmm.so "$(DESTDIR)$(LIBDIR)/libmm.so.$(VERSION)"
	ln -sf libmm.so.$(VERSION) "$(DESTDIR)$(LIBDIR)/$(SONAME)"
	ln -sf $(SONAME) "$(DESTDIR)$(LIBDIR)/libmm.so"
	install -m644 $(OUT)/libmm.a "$(DESTDIR)$(LIBDIR)"
	$(if $(CHECK_LIBRARY),install -Dm644 $(CHECK_LIBRARY) "$(DESTDIR)$(LIBDIR)/libmm/libmm-check.so")
	install -Dm755 $(PROBE) "$(DESTDIR)$(LIBDIR)/libmm/libmm-probe"
	install -Dm644 -t "$(DESTDIR)$(PREFIX)/include" src/mm.h src/mm.hpp
	@for file in $(CMAKE_FILES); do \
	    $(call install_through,$(FILL_IN),packaging/$$file.in,644,$(LIBDIR)/cmake/libmm/$$file) || exit; \
	done
	install -Dm755 -t "$(DESTDIR)$(PREFIX)/bin" $(addprefix scripts/,$(filter-out mm-run,$(TOOLS)))
	for file in $(MODULES); do \
	    install -Dm644 scripts/mmtools/$$file "$(DESTDIR)$(MODULE_DIR)/$$file" || exit; done
	@$(call install_through,$(FILL_IN),packaging/libmm.pc.in,644,$(LIBDIR)/pkgconfig/libmm.pc)
	@$(call install_through,sed -e 's|^mm_version=.*|mm_version=$(VERSION)|' \
	    -e 's|^mm_library_from_tool=.*|mm_library_from_tool="$(call library_from,$(PREFIX)/bin)"|', \
	    scripts/mm-run,755,$(PREFIX)/bin/mm-run)
	@$(call install_through,sed -e 's|^VERSION = .*|VERSION = "$(VERSION)"|' \
	    -e 's|^LIBRARY_FROM_HERE = .*|LIBRARY_FROM_HERE = "$(call library_from,$(MODULE_DIR))"|', \
	    scripts/mmtools/location.py,644,$(MODULE_DIR)/location.py)
	@for page in libmm.3 $(TOOLS:=.1); do \
	    $(call install_through,$(FILL_IN),docs/man/$$page,644,$(MAN_DIR)/man$${page##*.}/$$page) || exit; \
	done
	@[ -n "$(DESTDIR)" ] || echo "If $(LIBDIR) is a system folder, run ldconfig now."

uninstall: ## remove what install installed, given the same variables
	rm -f $(foreach file,libmm.so.$(VERSION) $(SONAME) libmm.so libmm.a libmm/libmm-check.so libmm/libmm-probe pkgconfig/libmm.pc $(addprefix cmake/libmm/,$(CMAKE_FILES)),"$(DESTDIR)$(LIBDIR)/$(file)")
	rm -f $(foreach tool,$(TOOLS),"$(DESTDIR)$(PREFIX)/bin/$(tool)" "$(DESTDIR)$(MAN_DIR)/man1/$(tool).1")
	rm -f "$(DESTDIR)$(PREFIX)/include/mm.h" "$(DESTDIR)$(PREFIX)/include/mm.hpp" "$(DESTDIR)$(MAN_DIR)/man3/libmm.3"
	rm -rf "$(DESTDIR)$(MODULE_DIR)"
	rmdir "$(DESTDIR)$(PREFIX)/share/libmm" "$(DESTDIR)$(LIBDIR)/libmm" "$(DESTDIR)$(LIBDIR)/cmake/libmm" 2>/dev/null || true

# dpkg-buildpackage wants debian/ at the top of a tree that it may write to, so it gets a copy.
DEB_TREE := $(BUILD)/deb/libmm-$(VERSION)
deb: ## build a Debian package into build/
	@scripts/install-packages packaging/packages.txt
	rm -rf $(BUILD)/deb && mkdir -p $(DEB_TREE)
	cp -r Makefile README.md src preload scripts docs packaging packaging/debian $(DEB_TREE)
	printf 'libmm (%s) unstable; urgency=medium\n\n  * Version %s.\n\n -- %s  %s\n' $(VERSION) $(VERSION) \
	    "$$(sed -n 's/^Maintainer: //p' packaging/debian/control)" \
	    "$$(date -R $${SOURCE_DATE_EPOCH:+-d @$$SOURCE_DATE_EPOCH})" >$(DEB_TREE)/debian/changelog
	cd $(DEB_TREE) && MAKEFLAGS= dpkg-buildpackage --build=binary --no-sign
	mv $(BUILD)/deb/libmm_*.deb $(BUILD)

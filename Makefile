CARGO := tools/host-cargo
KERNEL_CARGO := tools/kernel-cargo
TARGET_DIR := $(or $(CARGO_TARGET_DIR),target)
DIST := vs2mp-$(shell sed -n 's/^version = "\(.*\)"/\1/p' Cargo.toml)-$(shell uname -s | tr A-Z a-z)-$(shell uname -m)
EXAMPLES := sum pipeline philosophers retry exercise journal nap oracle
SCRIPTS := .ci/run tools/setup tools/fetch-linux tools/host-cargo tools/kernel-cargo tools/toolchain.sh \
	tools/build-on-first-use tools/linux-cargo tools/packages.sh tools/tests/setup/stand-in
CROSS_CC := s390x-linux-gnu-gcc
PAGE_SCRIPT := tools/src/debugger/timeline/page/*.js

KERNEL_BUILD := $(KERNEL_CARGO) build --quiet --target-dir "$(abspath $(TARGET_DIR))/kernel"
KERNEL_OUTPUT := $(TARGET_DIR)/kernel/s390x-unknown-none-softfloat
QUICK_IMAGE := $(if $(filter --core,$(ARGS)),vs2mp_core,vs2mp)
QUICK_KERNEL := $(KERNEL_OUTPUT)/quick/examples/$(QUICK_IMAGE)
LAB := $(firstword $(wildcard docs/labs/$(N)-*.txt))

# This file's time is when the last good `make build` began.
BUILT := build/.built
# Until the first `make build`, this command stands in. It carries no kernel, and is not optimized.
LIGHT := $(TARGET_DIR)/vs2mp-light
COMMAND = $(if $(wildcard $(BUILT)),build/vs2mp,$(LIGHT))
KERNEL_SOURCES := kernel linker docs/commands.md docs/messages.md docs/glossary.md
COMMAND_SOURCES := Cargo.toml Cargo.lock hercules.cnf examples tools kernel/user

# Not empty if a file under $(1) is newer than the file $(2), or if that or build/vs2mp is missing.
changed = $(shell test -e $(2) -a -e build/vs2mp || echo all; \
	find $(1) -name target -prune -o -type f -newer $(2) -print 2>/dev/null | head -n 1)

# A --kernel in ARGS comes first.
KERNEL_OPTION = $(if $(filter --kernel%,$(ARGS)),,$(if $(call changed,$(KERNEL_SOURCES),$(BUILT)),--kernel $(QUICK_KERNEL)))
# With --core, the quick kernel is the core, and takes the place of that option.
QUICK_ARGS = $(if $(KERNEL_OPTION),$(KERNEL_OPTION) $(filter-out --core,$(ARGS)),$(ARGS))

# loom replaces the atomics of vs2mp-logic, so it has a build of its own.
LOOM := -p vs2mp-logic --release --test loom --target-dir $(TARGET_DIR)/loom

.PHONY: help setup build light command quick run demo step lab test test-install test-breaks test-labs test-sweep test-power recording sweep chaos bench bench-complex lint dist clean
.NOTPARALLEL:

help: ## List these targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "  make %-14s %s\n", $$1, $$2 }' Makefile
	@echo 'ARGS goes to the launcher: make demo ARGS="all --cpus 4"'

setup: ## Install what is missing: Hercules, and Rust for s390x
	@tools/setup

build: setup ## Build the command, kernel, IPL deck, flat image and example programs into build/
	@echo 'Building the kernel and the vs2mp command. The first time takes a minute or two.'
	@mkdir -p build/examples
	@touch $(BUILT).new
	@$(CARGO) build --quiet --profile test -p vs2mp
	@install $(TARGET_DIR)/debug/vs2mp build/vs2mp
	@build/vs2mp images build
	@echo 'Building the example programs.'
	@$(KERNEL_BUILD) --release -p vs2mp-user --examples
	@install $(EXAMPLES:%=$(KERNEL_OUTPUT)/release/examples/%) build/examples
	@mv $(BUILT).new $(BUILT)

# The manual goes on from `make demo` to build/vs2mp, so a script waits there that builds the real one.
light:
	@echo 'Building a light vs2mp command. The first time takes about a minute.'
	@mkdir -p build $(TARGET_DIR)
	@touch $(LIGHT).began
	@CARGO_INCREMENTAL=0 $(CARGO) build --quiet --no-default-features -p vs2mp
	@install $(TARGET_DIR)/debug/vs2mp $(LIGHT)
	@touch -r $(LIGHT).began $(LIGHT)
	@test -e build/vs2mp || install tools/build-on-first-use build/vs2mp

# Brings $(COMMAND) up to date, but not after an edit that is only to the kernel.
command: setup
ifeq ($(COMMAND),$(LIGHT))
	@test -z "$(call changed,$(COMMAND_SOURCES),$(LIGHT))" || $(MAKE) --no-print-directory light
else
	@test -z "$(call changed,$(COMMAND_SOURCES),$(BUILT))" || $(MAKE) --no-print-directory build
endif

# The edit loop. Unless build/ is up to date, `make run` and `make demo` hand the command a quick kernel.
# That is compiled even before any edit, so that the first edit is as quick as the rest.
quick: command
	@test -e $(QUICK_KERNEL) || echo 'Building the kernel for quick edits. The first time takes about a minute.'
	@$(KERNEL_BUILD) --profile quick --example $(QUICK_IMAGE)
	@if [ -e $(BUILT) ] && [ -n "$(KERNEL_OPTION)" ]; then \
		echo 'Booting a quick build of your edit. To get it into build/ as well, run: make build'; \
	fi

run: quick ## Boot to the operator's console
	$(COMMAND) run $(QUICK_ARGS)

demo: quick ## Run the lock and failover demos
	$(COMMAND) demo $(QUICK_ARGS)

step: build ## Step through IPL and restart
	build/vs2mp step $(ARGS)

lab: setup ## Check your answer to a lab of docs/tour.md: make lab N=5
	@test -n "$(LAB)" || { echo 'Say which lab, as in: make lab N=5. These exist:'; ls docs/labs/*.txt; exit 2; }
	@$(MAKE) --no-print-directory command
ifeq ($(N),8)
	@$(KERNEL_BUILD) --profile quick --example $(QUICK_IMAGE)
	mkdir -p build && $(CROSS_CC) -g -static examples/seats.c -o build/seats
	$(COMMAND) run --strict --timeout 20 --kernel $(QUICK_KERNEL) $(ARGS) <$(LAB)
else
	@$(KERNEL_BUILD) --profile quick --example vs2mp_labs
	$(COMMAND) run --strict --timeout 20 --kernel $(KERNEL_OUTPUT)/quick/examples/vs2mp_labs $(ARGS) <$(LAB)
endif
	@echo 'Lab $(N) is done.'

# The host's tests run apart from the others, whose dependencies would have the library compiled again.
test: dist ## Run the tests, on the host and under Hercules
	@tools/setup test
	VS2MP_ARCHIVE="$(CURDIR)/build/$(DIST).tar.gz" $(CARGO) test -p vs2mp -p vs2mp-library
	$(CARGO) test --workspace --exclude vs2mp --exclude vs2mp-library
	RUSTFLAGS="--cfg loom" $(CARGO) test $(LOOM)

test-install: setup ## Test `cargo install --git` of the last commit (slow)
	$(CARGO) test -p vs2mp --test machine -- --ignored install::cargo

test-breaks: setup ## Stop and remove each CPU at every milestone of every walk (slow)
	$(CARGO) test -p vs2mp --test machine -- --ignored step::break::everywhere

test-labs: setup ## Check that each lab passes with its answer, and fails with wrong ones (slow)
	$(CARGO) test -p vs2mp --test machine -- --ignored labs::

test-sweep: build ## Sweep a sample of every workload (slow)
	build/vs2mp sweep --timeout 15 --workers 2 --seed 1974 --sample 40

test-power: setup ## Check that a test fails when a repair routine or a safeguard is taken out (slow)
	@# One at a time, as each traces a workload, and that needs the host to itself.
	$(CARGO) test -p vs2mp --test machine -- --ignored --test-threads 1 power::
	$(CARGO) test -p vs2mp --test machine -- --ignored safeguards::

recording: setup ## Record the README's walk again, into docs/break.svg
	$(CARGO) run --quiet -p vs2mp --example record_walk docs/break.svg

sweep: build ## Fail a CPU at each instruction that the workloads execute (slow)
	build/vs2mp sweep --timeout 15 $(if $(filter --job% --workers%,$(ARGS)),,--workers 2) $(ARGS)

chaos: build ## Inflict 1,000 random faults on four CPUs
	build/vs2mp chaos --cpus 4 --storage 12 $(ARGS)

bench: build ## Measure the kernel beside Linux and the emulator's floor (slow)
	@tools/fetch-linux build/vmlinuz
	@tools/setup bench
	@! command -v $(CROSS_CC) >/dev/null || $(CROSS_CC) -O2 -static kernel/bench/pthreads.c -o build/pthreads
	build/vs2mp bench --linux build/vmlinuz $$(test ! -e build/pthreads || echo --pthreads build/pthreads) --json build/bench.json $(ARGS)

bench-complex: build ## Measure jobs per second with 1, 2 and 3 systems
	build/vs2mp complex --bench

lint: ## Check formatting, and run the linters and the type checker
	@tools/setup lint
	$(CARGO) fmt --all --check
	$(KERNEL_CARGO) fmt --all --check
	$(CARGO) clippy --workspace --all-targets -- -D warnings
	$(CARGO) clippy -p vs2mp --no-default-features -- -D warnings
	RUSTFLAGS="--cfg loom" $(CARGO) clippy $(LOOM) -- -D warnings
	$(KERNEL_CARGO) clippy --release --lib --examples -- -D warnings
	shellcheck $(SCRIPTS)
	npx --yes --package typescript@5.6.3 tsc --noEmit --strict --allowJs --checkJs --target es2022 $(PAGE_SCRIPT)
	npx --yes @biomejs/biome@1.9.4 lint --error-on-warnings $(PAGE_SCRIPT)

dist: build ## Pack an archive that needs only Hercules, into build/
	rm -rf build/$(DIST)
	mkdir -p build/$(DIST)/build
	cp -R build/vs2mp hercules.cnf docs examples $(wildcard README.md CHANGELOG.md LICENSE*) build/$(DIST)
	cp -R build/vs2mp.elf build/vs2mp.deck build/vs2mp.ipl build/vs2mp.img build/vs2mp.milestones build/$(DIST)/build
	cp -R build/selftest.deck build/selftest.img build/examples build/$(DIST)/build
	tar -C build -czf build/$(DIST).tar.gz $(DIST)
	rm -rf build/$(DIST)

clean: ## Remove all that was built
	rm -rf build target kernel/target

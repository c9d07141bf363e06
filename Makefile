# `tests/install` puts what it fetches here, with a file that sets PATH and the interpreters.
TOOLS := . target/tools/env &&
# The linters give way to tests that run beside them.
CLIPPY := nice -n 19 cargo clippy --locked --all-targets

# Much of each job can use only one core, so two run side by side. Cargo keeps its own count of jobs.
MAKEFLAGS += -j2
unexport MAKEFLAGS MFLAGS

.PHONY: test test-newest wheel rust-tests python-tests lint bench tools

test: wheel rust-tests python-tests

python-tests: wheel tools
	$(TOOLS) python/test --wheel target/dist

# The pins keep CI steady, and so hide what a user who installs today will meet.
test-newest: wheel tools
	$(TOOLS) COLDFORK_TEST_PINS=/dev/null python/test --wheel target/dist

wheel: target/dist

# It takes minutes, so it is built again only after a change. A folder changes when a file leaves it.
SHIPPED := $(shell find Cargo.* catalog compare config format heap master probe python report src worker \
	\( -name target -o -name tests -o -name __pycache__ \) -prune -o -print)
# Of the tools it needs only these two, so it is built while the rest are fetched.
target/dist: $(SHIPPED) | $(if $(shell python3 -c 'import ensurepip' 2>/dev/null && command -v cc),,tools)
	rm -rf $@ $@.partial
	python/build $@.partial
	mv $@.partial $@

rust-tests: tools
	$(TOOLS) cargo test --locked --workspace --all-features

lint: tools
	cargo fmt --all --check
	$(CLIPPY) --workspace --all-features -- -D warnings
	cd python && cargo fmt --check
	$(TOOLS) cd python && $(CLIPPY) --target-dir ../target -- -D warnings
	$(TOOLS) ruff check && ruff format --check
	$(TOOLS) mypy

# `make bench SUITES="healthz walks"` runs some of them.
bench: tools
	$(TOOLS) bench/run $(SUITES)

tools:
	tests/install

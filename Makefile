# `tests/install` puts what it fetches here, with a file that sets PATH and the interpreters.
TOOLS := . target/tools/env &&
CARGO_TEST := cargo test --locked --workspace --all-features

# Much of each build can use only one core, so two run side by side. Cargo keeps its own count of jobs.
MAKEFLAGS += -j2
unexport MAKEFLAGS MFLAGS

.PHONY: test wheel rust-tests lint bench tools

test: wheel rust-tests
	$(TOOLS) $(CARGO_TEST)
	$(TOOLS) python/test --wheel target/dist

wheel: tools
	rm -rf target/dist
	python/build target/dist

rust-tests: tools
	$(TOOLS) $(CARGO_TEST) --no-run

lint: tools
	cargo fmt --all --check
	cargo clippy --locked --workspace --all-targets --all-features -- -D warnings
	cd python && cargo fmt --check
	$(TOOLS) cd python && cargo clippy --locked --all-targets --target-dir ../target -- -D warnings
	$(TOOLS) ruff check && ruff format --check
	$(TOOLS) mypy

# `make bench SUITES="healthz walks"` runs some of them.
bench: tools
	$(TOOLS) bench/run $(SUITES)

tools:
	tests/install

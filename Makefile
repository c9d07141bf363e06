# `tests/install` puts what it fetches here, with a file that sets PATH and the interpreters.
TOOLS := . target/tools/env &&

.PHONY: test lint bench tools

test: tools
	$(TOOLS) cargo test --locked --workspace --all-features
	$(TOOLS) python/test

lint: tools
	cargo fmt --all --check
	cargo clippy --locked --workspace --all-targets --all-features -- -D warnings
	cd python && cargo fmt --check
	$(TOOLS) cd python && cargo clippy --locked --all-targets -- -D warnings
	$(TOOLS) ruff check && ruff format --check
	$(TOOLS) mypy

# `make bench SUITES="healthz walks"` runs some of them.
bench: tools
	$(TOOLS) bench/run $(SUITES)

tools:
	tests/install

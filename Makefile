CARGO ?= cargo
TIERLINE := $(or $(CARGO_TARGET_DIR),target)/release/tierline
# Real block traces, which are not part of the project. Checks that need them are skipped without them.
TRACES ?= ../shared/traces
SIM_CUTS ?= 10000

.PHONY: help build run test lint sim interop replay perf memory

help: ## List these targets
	@sed -n 's/^\([a-z]*\):.*## /\1\t/p' Makefile | expand -t 10

build: ## Build the optimised binary
	$(CARGO) build --release --locked -p tierline

run: build ## Serve a demo volume on loopback
	@$(TIERLINE) serve --demo --state-dir target/demo $(ARGS)

test: ## Run every test that needs only Rust and a C compiler
	$(CARGO) test --workspace --locked

lint: ## Check formatting and warnings; needs shellcheck
	$(CARGO) fmt --all --check
	$(CARGO) check --workspace --locked
	$(CARGO) clippy --workspace --all-targets --locked -- --deny warnings
	shellcheck --external-sources .ci/run $$(git ls-files '*.sh')

sim: ## Simulate SIM_CUTS power cuts, or replay one SIM_SEED
	SIM_CUTS=$(SIM_CUTS) $(CARGO) test --locked -p tierline-engine --test simulation power_cuts_lose -- --nocapture

interop: build ## Test against Linux's NVMe host in QEMU, and promtool
	tests/interop/run.sh $(TIERLINE)

replay: build ## Replay the real TRACES with every read verified, and watch a cache warm up
	tests/replay.sh $(TIERLINE) $(TRACES)

perf: build ## Compare with SPDK and OCF, over ROUNDS of ROUND_SECONDS
	perf/compare.sh $(TIERLINE)

memory: build ## Measure RAM for each cached block, and CPU when idle
	perf/footprint.sh $(TIERLINE)

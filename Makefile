CARGO ?= cargo
TARGET := $(or $(CARGO_TARGET_DIR),target)
PROFILE := release
TIERLINE = $(TARGET)/$(subst dev,debug,$(PROFILE))/tierline
DEMO := target/demo
PACKAGES := $(TARGET)
# Real block traces, which are not part of the project. Checks that need them are skipped without them.
TRACES ?= ../shared/traces
# A FUSE filesystem whose files stall on command, which is not part of the project either.
SLOWDISKS ?= ../shared/tools/slowdisks.c
SIM_RUNS ?= 20000
SIM_HISTORIES ?= 10000
FUZZ_TARGETS ?= nvme_pdus iscsi_pdus login_text cdbs peer_frames cells metadata streams
FUZZ_SECONDS ?= 600
SOAK_SECONDS ?= 3600

# The SPDK runtime is built and tested wherever SPDK is installed. `make SPDK=` leaves it out.
SPDK ?= $(shell pkg-config --exists spdk_event spdk_env_dpdk 2>/dev/null && echo spdk)
FLAGS := --locked $(if $(SPDK),--features tierline/spdk)
# `spdk-target` is that runtime with SPDK's NVMe target in place of ours.
RUNTIMES ?= uring $(if $(SPDK),spdk spdk-target)
NOTE_SKIP := $(if $(SPDK),@true,@echo "skipped: the SPDK runtime, as pkg-config finds no SPDK")

# These test the control plane, which is the same on any number of cores.
SKIP_TABLES := $(foreach module,api cli commands dashboard disks health interface limited_tokens listeners naming programs setup,--skip $(module)::)

# $(call each_runtime,COMMAND) runs it with RUNTIME set to each in turn.
each_runtime = @for runtime in $(RUNTIMES); do echo "== $$runtime"; RUNTIME=$$runtime $(1) || exit; done

.PHONY: help build run package management build-tests test test-workspace test-one-core lint sim histories backups fuzz soak interop multipath outages failover pair fencing hardware ceph released replay hdd-time hits predictions perf cores scale raid disks savings remote replica tiers memory

help: ## List these targets
	@sed -n 's/^\([a-z]*\):.*## /\1\t/p' Makefile | expand -t 14

build: ## Build the optimised binary
	$(CARGO) build --profile $(PROFILE) $(FLAGS) -p tierline

run: PROFILE := dev
run: build ## Serve a demo volume on loopback; PROFILE=release builds for longer, and serves faster
	@$(TIERLINE) serve --demo --state-dir $(DEMO) $(ARGS)

# SPDK is in no Debian package, so ours does without that runtime.
package: FLAGS := --locked
package: build ## Build a Debian package; needs dpkg-dev
	@config/debian/build.sh $(TIERLINE) $(PACKAGES)

build-tests:
	$(CARGO) test --workspace $(FLAGS) --tests --no-run

test: test-workspace test-one-core ## Run every test that needs only what the build does

test-workspace:
	$(NOTE_SKIP)
	$(CARGO) test --workspace $(FLAGS) --tests --no-fail-fast
	$(if $(SPDK),RUNTIME=spdk $(CARGO) test --workspace $(FLAGS) --test allocations)
ifneq ($(filter spdk%,$(RUNTIMES)),)
	for runtime in $(filter spdk%,$(RUNTIMES)); do RUNTIME=$$runtime $(CARGO) test --workspace $(FLAGS) --test daemon || exit; done
else ifneq ($(SPDK),)
	@echo "skipped: the daemon's common tests on SPDK (not in RUNTIMES)"
endif

test-one-core:
	$(call each_runtime,CORES=1 $(CARGO) test --workspace $(FLAGS) --test daemon -- $(SKIP_TABLES))

node_modules: package-lock.json
	npm ci --ignore-scripts --no-audit --no-fund

lint: node_modules ## Check formatting, types and warnings; needs shellcheck and npm
	$(NOTE_SKIP)
	$(CARGO) fmt --all --check
	$(CARGO) check --workspace $(FLAGS)
	$(CARGO) clippy --workspace --all-targets --locked -- --deny warnings
	$(if $(SPDK),$(CARGO) clippy --workspace --all-targets $(FLAGS) -- --deny warnings)
	shellcheck --external-sources .ci/run $$(git ls-files '*.sh' 'config/debian/p*' config/pacemaker/Pool)
	npm run --silent lint
	@copies=$$(mktemp -d); api/dashboard/vendor/update.sh $$copies; \
	    diff --exclude '*.sh' --exclude '*.ts' --brief $$copies api/dashboard/vendor; status=$$?; rm -r $$copies; exit $$status

sim: ## Simulate SIM_RUNS crashes with failing devices and as many without, or replay one SIM_SEED
	SIM_RUNS=$(SIM_RUNS) $(CARGO) test --locked --profile $(if $(SIM_SEED),dev,sim) -p tierline-engine --test simulation lose_no_acknowledged_write -- --nocapture

histories: ## Check SIM_HISTORIES histories of remote caches for linearizability, from SIM_SEED on
	SIM_HISTORIES=$(SIM_HISTORIES) $(CARGO) test --locked -p tierline-engine --test simulation histories_are_linearizable -- --nocapture

backups: ## Simulate SIM_HISTORIES lives of a replica from SIM_SEED on, and two weeks of schedules on 1,000 volumes
	SIM_HISTORIES=$(SIM_HISTORIES) SIM_VOLUMES=1000 $(CARGO) test --locked --profile sim -p tierline-engine --test simulation backup:: -- --nocapture

fuzz: ## Run each of FUZZ_TARGETS for FUZZ_SECONDS; needs cargo-fuzz
	for target in $(FUZZ_TARGETS); do \
	    $(CARGO) fuzz run --fuzz-dir tests/fuzz --sanitizer none --debug-assertions $$target -- \
	        -dict=tests/fuzz/words.dict -max_total_time=$(FUZZ_SECONDS) -timeout=10 || exit; \
	done

soak: ## Verify mixed load on both protocols for SOAK_SECONDS, through kills, snapshots, relocation and failures
	SOAK_SECONDS=$(SOAK_SECONDS) $(CARGO) test --workspace $(FLAGS) --test daemon soak -- --ignored --nocapture

interop: build ## Test against Linux in QEMU, libiscsi's suite, qemu-img and SPDK's host
	$(NOTE_SKIP)
	$(call each_runtime,tests/interop/linux.sh $(TIERLINE))
	$(call each_runtime,tests/interop/tools.sh $(TIERLINE))
	$(call each_runtime,tests/interop/libiscsi.sh $(TIERLINE))

# SPDK is built for this machine's CPU, which the guest does not have.
multipath: FLAGS := --locked
multipath: build ## Run the daemon in a Linux guest, on dual-ported SCSI disks under dm-multipath
	tests/interop/multipath.sh $(TIERLINE)

outages: build ## Stall every disk for STALL_SECONDS under Linux in QEMU; needs SLOWDISKS
	$(NOTE_SKIP)
	$(call each_runtime,tests/interop/stall.sh $(TIERLINE) $(SLOWDISKS))

failover: build ## Fail PostgreSQL in a Linux guest over to a replica, and back; needs postgresql
	tests/interop/failover.sh $(TIERLINE)

pair: build ## Fail a pair over FAILOVERS times under Pacemaker, with Linux in QEMU as its host; needs root
	tests/interop/pacemaker.sh $(TIERLINE)

fencing: FLAGS := --locked
fencing: build ## Have two daemons in a Linux guest fence each other with persistent reservations
	tests/interop/fencing.sh $(TIERLINE)

hardware: build ## Run the SPDK runtime in a guest, on emulated NVMe drives under VFIO, and over Soft-RoCE
	$(if $(SPDK),tests/interop/hardware.sh $(TIERLINE),$(NOTE_SKIP))

ceph: build ## Run a pair on RBD images of a Ceph cluster on loopback; needs an SPDK with RBD
	$(if $(SPDK),tests/interop/ceph.sh $(TIERLINE),$(NOTE_SKIP))

released: build ## Pair this build with RELEASED, the binary of an earlier release
	tests/interop/released.sh $(TIERLINE) $(RELEASED)

management: build node_modules ## Test the quick start and the package, the backup page, Prometheus, and the dashboard in Chromium
	tests/interop/package.sh $(TIERLINE)
	tests/interop/backup.sh $(TIERLINE)
	tests/interop/prometheus.sh $(TIERLINE)
	tests/interop/browser.sh $(TIERLINE)

replay: build ## Replay the real TRACES with every read verified, and watch a cache warm up
	$(NOTE_SKIP)
	$(call each_runtime,tests/replay.sh $(TIERLINE) $(TRACES))

hdd-time: build ## Compare the HDD time that each cache algorithm leaves on the TRACES, and the daemon's on SLOWDISKS
	@perf/hdd-time.sh $(TIERLINE) $(TRACES) $(SLOWDISKS)

hits: build ## Compare each cache algorithm's hits on the TRACES with published ones
	@perf/hits.sh $(TIERLINE) $(TRACES)

predictions: build ## Compare `simulate` and `analyze` with the daemon's counters, on the TRACES
	@tests/predictions.sh $(TIERLINE) $(TRACES)

perf: build ## Compare with SPDK's targets, and with an analysis running, over ROUNDS of ROUND_SECONDS
	$(call each_runtime,perf/nvme.sh $(TIERLINE))
	$(call each_runtime,perf/iscsi.sh $(TIERLINE))
	@perf/analyze.sh $(TIERLINE)

cores: ## Measure one reactor and two in process, and estimate more
	$(CARGO) run --release --locked -p tierline-engine --example engine cores

scale: build ## Measure a thousand volumes and hosts, a vast pool, and recovery with a large cache
	$(CARGO) build --release --locked -p tierline-perf --example crowd -p tierline-engine --example engine
	@perf/scale.sh $(TIERLINE) $(TARGET)/release/examples/crowd $(TARGET)/release/examples/engine

raid: build ## Measure RAID 6 on modelled HDDs, over ROUNDS of ROUND_SECONDS
	$(call each_runtime,perf/raid.sh $(TIERLINE))

disks: build ## Compare with bcache and ZFS on disks as slow as real ones; needs SLOWDISKS
	@perf/disks.sh $(TIERLINE) $(SLOWDISKS) $(TRACES)

savings: build ## Measure what IMAGES take with each codec, and deduplicated
	@perf/savings.sh $(TIERLINE) $(IMAGES)

remote: build ## Measure a remote cache 40 ms from its origin, over ROUNDS of ROUND_SECONDS
	$(CARGO) build --release --locked -p tierline-perf --example distance
	$(call each_runtime,perf/remote.sh $(TIERLINE) $(TARGET)/release/examples/distance)

replica: build ## Measure a replica's first copy, 40 ms from its origin, and what it costs the hosts there
	$(CARGO) build --release --locked -p tierline-perf --example distance
	@perf/replica.sh $(TIERLINE) $(TARGET)/release/examples/distance

tiers: ## Measure snapshots, tiering and relocation on modelled HDDs, in virtual time
	$(CARGO) test --locked -p tierline-engine --test simulation -- --nocapture snapshots::speed tiering::speed tiering::week

memory: build ## Measure RAM for each cached block, and CPU when idle
	$(call each_runtime,perf/footprint.sh $(TIERLINE))

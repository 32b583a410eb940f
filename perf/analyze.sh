#!/usr/bin/env bash
# What a running analysis costs, in IOPS and in memory. docs/sizing.md gives the method.
# shellcheck source=tests/daemon.sh
source "$(dirname "$0")/../tests/daemon.sh"
((${#cores[@]} >= 2)) || { echo "skipped: the target and the host need a core each" && exit 0; }

load() { taskset -c "${cores[1]}" "$binary" bench --nvme "$nvme" --nqn "$nqn" --depth 64 --no-verify --json "$@"; }
iops() { load --seconds "${ROUND_SECONDS:-3}" | field iops | sed -n 1p; }
peak_mib() { awk '/^VmHWM/ { print $2 / 1024 }' "/proc/$daemon/status"; }

analyzed_iops() {
    tierline analyze start tank >/dev/null
    iops
    tierline analyze stop tank >/dev/null
}

start_daemon --cores "${cores[0]}" --memory-cache 0
export_volume 256MiB --hdd malloc:1GiB --cache malloc:1GiB
load --prefill --requests 2000000 >/dev/null
for ((round = 1; round <= ${ROUNDS:-9}; round++)); do
    if ((round % 2)); then with=$(analyzed_iops); fi
    without=$(iops)
    if ((round % 2 == 0)); then with=$(analyzed_iops); fi
    awk "BEGIN { printf \"%d %d %.3f\n\", $with, $without, $with / $without }" | tee -a "$work/rounds" | sed "s/^/  round $round: /"
done
echo "IOPS with an analysis, over those without: median $(cut -d' ' -f3 "$work/rounds" | median)"
stop_daemon

# The most sizes, each with the largest model, and random writes over far more than those hold.
rm -rf "$TIERLINE_STATE_DIR"
start_daemon --cores "${cores[0]}" --memory-cache 0
export_volume 4GiB --hdd malloc:5GiB
load --prefill --read-percent 50 --requests 200000 >/dev/null
before=$(peak_mib)
tierline analyze start tank --cache-size "$(seq -s, -f '%.0fMiB' 1300 20 1600)" >/dev/null
load --read-percent 50 --requests 4000000 >/dev/null
! tierline analyze show tank --json | field filled | grep false >/dev/null || fail "a model did not fill"
echo "peak memory of an analysis of 16 sizes: $(calculate "$(peak_mib) - $before") MiB"
stop_daemon

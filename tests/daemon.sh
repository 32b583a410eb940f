# shellcheck shell=bash
# Sourced by the scripts that drive a real daemon. Their first argument is the binary, and RUNTIME picks its runtime.
set -euo pipefail

binary=$(realpath "$1")
work=$(mktemp -d)
export TIERLINE_STATE_DIR=$work/state
# uring, spdk, or spdk-target for that runtime with SPDK's NVMe target.
runtime=${RUNTIME:-uring}
target_flags=()
if [[ $runtime == spdk-target ]]; then runtime=spdk target_flags=(--nvme-target spdk); fi
daemon=
# Other processes to end on exit.
helpers=()

clean_up() {
    local status=${1:-$?}
    for process in $daemon "${helpers[@]}"; do
        if kill "$process" 2>/dev/null; then wait "$process" 2>/dev/null || true; fi
    done
    if ((status != 0)); then tail -n 20 "$work"/*.log >&2 || true; fi
    rm -rf "$work"
}
trap clean_up EXIT

tierline() { "$binary" "$@"; }

fail() {
    echo "FAILED: $*" >&2
    exit 1
}

# field NAME: every value of that key in the JSON on standard input.
field() { grep -o "\"$1\":\[*\"*[^]\",}]*" | sed 's/^[^:]*:\[*"*//'; }

# needs PROGRAM...: says that the check is skipped, and fails, unless they are all on PATH.
needs() {
    local program
    for program in "$@"; do
        command -v "$program" >/dev/null || { echo "skipped: $program is not on PATH; see docs/testing.md" && return 1; }
    done
}

# start_daemon [FLAG...]: sets $daemon, $http, $iscsi, $nvme and a second listener, $nvme2. A restart keeps the last three.
start_daemon() {
    "$binary" serve --runtime "$runtime" "${target_flags[@]}" --nvme "${nvme:-127.0.0.1:0}" --nvme "${nvme2:-127.0.0.1:0}" \
        --iscsi "${iscsi:-127.0.0.1:0}" --http 127.0.0.1:0 "$@" 2>>"$work/daemon.log" &
    daemon=$!
    local status
    for _ in {1..600}; do
        if status=$(tierline status --json 2>/dev/null) && [[ $(field ready <<<"$status") == true ]]; then
            nvme=$(field nvme <<<"$status")
            nvme2=$(grep -o '"nvme":\[[^]]*' <<<"$status" | cut -d'"' -f6)
            iscsi=$(field iscsi <<<"$status")
            # shellcheck disable=SC2034 # for the caller
            http=$(field http <<<"$status")
            return
        fi
        kill -0 "$daemon" || fail "the daemon did not start"
        sleep 0.1
    done
    fail "the daemon did not become ready"
}

stop_daemon() {
    kill "$daemon"
    wait "$daemon" || fail "the daemon did not stop cleanly"
    daemon=
}

kill_daemon() {
    kill -9 "$daemon"
    wait "$daemon" 2>/dev/null || true
    daemon=
}

# sparse NAME SIZE: makes a new file and prints its path.
sparse() {
    rm -f "$work/$1"
    truncate -s "$2" "$work/$1"
    echo "$work/$1"
}

# export_volume SIZE POOL-FLAG...: makes the pool `tank` with one volume, exported as $nqn and $iqn.
# shellcheck disable=SC2034 # for the caller
iqn=iqn.2026-12.io.tierline:tank:vol
nqn=nqn.2026-12.io.tierline:tank:vol
export_volume() {
    tierline pool create tank "${@:2}" >/dev/null
    tierline volume create tank/vol --size "$1" >/dev/null
    tierline export create tank/vol --any-host >/dev/null
}

bench() { tierline bench --nvme "$nvme" --nqn "$nqn" "$@"; }

# counter NAME: a figure of the pool, as `pool list --json` names it.
counter() { tierline pool list --json | field "$1"; }

# calculate EXPRESSION: prints its value. holds EXPRESSION: succeeds if it is true.
calculate() { awk "BEGIN { printf \"%.2f\", $1 }"; }
holds() { awk "BEGIN { exit !($1) }"; }
median() { sort -g | awk '{ value[NR] = $1 } END { print (value[int((NR + 1) / 2)] + value[int(NR / 2) + 1]) / 2 }'; }

# The cores that this process may use, as a list.
# shellcheck disable=SC2034 # for the caller
read -ra cores <<<"$(awk -F'[\t,]' '/^Cpus_allowed_list/ {
    for (i = 2; i <= NF; i++) { n = split($i, range, "-"); for (c = range[1]; c <= range[n]; c++) printf "%d ", c }
}' /proc/self/status)"

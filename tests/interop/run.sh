#!/usr/bin/env bash
# tierline against software that we did not write: Linux's NVMe/TCP host, and promtool.
# shellcheck source=tests/daemon.sh
source "$(dirname "$0")/../daemon.sh"
# shellcheck source=tests/interop/guest.sh
source "$(dirname "$0")/guest.sh"

chosen=$(IFS=, && echo "${cores[*]:0:${CORES:-2}}")
start_daemon --memory-cache 8MiB --cores "$chosen"
tierline pool create tank --hdd "$(sparse hdd 4G)" --cache "$(sparse ssd 256M)" >/dev/null
uuid=$(tierline volume create tank/vol --size 1GiB --json | field uuid)
tierline export create tank/vol --nqn "$nqn" --host nqn.2026-12.io.tierline:guest >/dev/null
tierline volume create tank/private --size 1GiB >/dev/null
tierline export create tank/private --host nqn.2026-12.io.tierline:other >/dev/null

lacking=$(guest_lacks)
if [[ -n $lacking ]]; then
    echo "skipped: the Linux guest needs $lacking"
else
    echo "Linux $(guest_kernel) over NVMe/TCP, to cores $chosen:"
    start_guest "$(dirname "$0")/nvme-init.sh" "nqn=$nqn" "port=${nvme#*:}" "uuid=$uuid"
    await_guest "discovered its own export and no other"
    await_guest "connected with digests"
    await_guest "wrote to ext4"
    used=$(counter used_bytes)
    kill_daemon
    start_daemon --memory-cache 8MiB --cores "$chosen"
    await_guest "rode out a kill -9"
    await_guest "trimmed and disconnected"
    (($(counter used_bytes) < used - (40 << 20))) || fail "trimming 48 MiB of files freed too little"
    await_guest "reconnected and passed fsck"
    tierline volume resize tank/vol --size 2GiB >/dev/null
    await_guest "saw the volume grow"
    await_guest "kept alive and survived a reset"
    wait "$guest"
fi

if command -v promtool >/dev/null && command -v curl >/dev/null; then
    curl --silent --show-error --fail --noproxy '*' "http://$http/metrics" >"$work/metrics"
    grep -q '^tierline_hybrid_aggr_read_ops_total{aggr="tank"}' "$work/metrics" || fail "/metrics lacks the pool"
    promtool check metrics <"$work/metrics"
    echo "promtool check metrics: clean"
else
    echo "skipped: checking /metrics needs promtool and curl"
fi
stop_daemon

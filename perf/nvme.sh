#!/usr/bin/env bash
# tierline against SPDK's NVMe/TCP target with an OCF write-back cache, under spdk_nvme_perf.
# shellcheck source=perf/peer.sh
source "$(dirname "$0")/peer.sh"
needs spdk_nvme_perf nvmf_tgt || exit 0

iops() {
    spdk_nvme_perf --no-huge -s 512 -c "[${cores[1]}]" -q 64 -o 4096 -w "$2" -t "$3" \
        -r "trtype:TCP adrfam:IPv4 traddr:127.0.0.1 trsvcid:${1#*:} subnqn:$nqn" >"$work/perf.log" 2>&1 || fail "spdk_nvme_perf failed"
    ! grep -qiE 'completed with error|errors occurred' "$work/perf.log" || fail "there were I/O errors"
    awk '$1 == "Total" && $3 > 0 { printf "%d", $3; found = 1 } END { exit !found }' "$work/perf.log" || fail "no I/O was done"
}

# warm_up OTHER-TARGET ADDRESS: twenty random overwrites of each block, on average, make the whole volume dirty data.
warm_up() {
    local written=0 rate
    while ((written < 20 * volume_mib * 256)); do
        rate=$(alone "$1" "$2" randwrite 3)
        written=$((written + 3 * rate))
    done
}

start_ours
start_peer nvmf_tgt <<JSON
{"subsystems": [
  {"subsystem": "bdev", "config": [
    $(malloc_bdev ssd $cache_mib), $(malloc_bdev hdd $volume_mib),
    {"method": "bdev_ocf_create",
     "params": {"name": "cached", "mode": "wb", "cache_line_size": 4, "cache_bdev_name": "ssd", "core_bdev_name": "hdd"}},
    {"method": "bdev_wait_for_examine"}]},
  {"subsystem": "nvmf", "config": [
    {"method": "nvmf_create_transport", "params": {"trtype": "TCP"}},
    {"method": "nvmf_create_subsystem", "params": {"nqn": "$nqn", "allow_any_host": true}},
    {"method": "nvmf_subsystem_add_ns", "params": {"nqn": "$nqn", "namespace": {"bdev_name": "cached"}}},
    {"method": "nvmf_subsystem_add_listener", "params": {"nqn": "$nqn", "listen_address":
      {"trtype": "TCP", "adrfam": "IPv4", "traddr": "127.0.0.1", "trsvcid": "$peer_port"}}}]}]}
JSON
warm_up "$daemon" "127.0.0.1:$peer_port"
warm_up "$peer" "$nvme"
for pattern in randread randwrite; do compare "$nvme" $pattern "SPDK with OCF"; done
stop_daemon

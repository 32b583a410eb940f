#!/usr/bin/env bash
# tierline against SPDK's NVMe/TCP target with an OCF write-back cache, under spdk_nvme_perf.
# docs/performance.md gives the method. This fails on an I/O error, never on timing.
# shellcheck source=tests/daemon.sh
source "$(dirname "$0")/../tests/daemon.sh"

rounds=${ROUNDS:-9}
seconds=${ROUND_SECONDS:-3}
spdk_port=${SPDK_PORT:-14420}
# Both caches hold the whole volume with room to spare.
volume_mib=256
cache_mib=1024

for program in spdk_nvme_perf nvmf_tgt; do
    command -v $program >/dev/null || { echo "skipped: $program is not on PATH; see docs/performance.md" && exit 0; }
done
((${#cores[@]} >= 2)) || { echo "skipped: the target and the host need a core each" && exit 0; }

# malloc_bdev NAME MIB
malloc_bdev() { echo "{\"method\": \"bdev_malloc_create\", \"params\": {\"name\": \"$1\", \"block_size\": 512, \"num_blocks\": $(($2 * 2048))}}"; }

start_spdk() {
    cat >"$work/spdk.json" <<JSON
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
      {"trtype": "TCP", "adrfam": "IPv4", "traddr": "127.0.0.1", "trsvcid": "$spdk_port"}}}]}]}
JSON
    nvmf_tgt --no-huge --no-pci -s 4096 -m "[${cores[0]}]" -r "$work/spdk.sock" -c "$work/spdk.json" >"$work/spdk.log" 2>&1 &
    spdk=$!
    helpers+=("$spdk")
    for _ in {1..600}; do
        if grep -q 'Listening on' "$work/spdk.log"; then return; fi
        kill -0 "$spdk" || fail "SPDK's target did not start; is it built with OCF?"
        sleep 0.1
    done
    fail "SPDK's target does not listen"
}

# iops PORT PATTERN [SECONDS]
iops() {
    spdk_nvme_perf --no-huge -s 512 -c "[${cores[1]}]" -q 64 -o 4096 -w "$2" -t "${3:-$seconds}" \
        -r "trtype:TCP adrfam:IPv4 traddr:127.0.0.1 trsvcid:$1 subnqn:$nqn" >"$work/perf.log" 2>&1 || fail "spdk_nvme_perf failed"
    ! grep -qiE 'completed with error|errors occurred' "$work/perf.log" || fail "there were I/O errors"
    awk '$1 == "Total" && $3 > 0 { printf "%d", $3; found = 1 } END { exit !found }' "$work/perf.log" || fail "no I/O was done"
}

# alone OTHER-TARGET PORT PATTERN [SECONDS]: the targets share a core and may poll, so only one runs at a time.
alone() {
    kill -STOP "$1"
    local status=0
    (iops "${@:2}") || status=$?
    kill -CONT "$1"
    return $status
}
spdk_iops() { alone "$daemon" "$spdk_port" "$@"; }
our_iops() { alone "$spdk" "${nvme#*:}" "$@"; }

median() { sort -g | awk '{ value[NR] = $1 } END { print (value[int((NR + 1) / 2)] + value[int(NR / 2) + 1]) / 2 }'; }

if [[ $runtime == spdk ]]; then
    echo "{\"subsystems\": [{\"subsystem\": \"bdev\", \"config\": [$(malloc_bdev ssd $cache_mib), $(malloc_bdev hdd $cache_mib)]}]}" >"$work/bdevs.json"
    printf '[spdk]\nmemory = "4GiB"\nhugepages = false\njson_config = "bdevs.json"\n' >"$work/tierline.toml"
    start_daemon --cores "${cores[0]}" --memory-cache 0 --config "$work/tierline.toml"
    export_volume ${volume_mib}MiB --hdd spdk:hdd --cache spdk:ssd
else
    start_daemon --cores "${cores[0]}" --memory-cache 0
    export_volume ${volume_mib}MiB --hdd malloc:${cache_mib}MiB --cache malloc:${cache_mib}MiB
fi
start_spdk
trap 'status=$?; kill -CONT $spdk $daemon 2>/dev/null || true; clean_up $status' EXIT

# Twenty random overwrites of each block, on average, put the whole volume in either cache, as dirty data.
warm_up() {
    local written=0
    while ((written < 20 * volume_mib * 256)); do
        rate=$("$1" randwrite 3)
        written=$((written + 3 * rate))
    done
}
warm_up spdk_iops
warm_up our_iops

for pattern in randread randwrite; do
    : >"$work/rounds"
    before=$(tierline pool list --json)
    for ((round = 1; round <= rounds; round++)); do
        if ((round % 2)); then ours=$(our_iops $pattern); fi
        theirs=$(spdk_iops $pattern)
        if ((round % 2 == 0)); then ours=$(our_iops $pattern); fi
        echo "$ours $theirs $(calculate "$ours / $theirs")" | tee -a "$work/rounds" | sed "s/^/  $pattern round $round: /"
    done
    change() { echo $(($(counter "$1") - $(field "$1" <<<"$before"))); }
    if [[ $pattern == randread ]]; then ops=read_ops; else ops=write_blks; fi
    column() { cut -d' ' -f"$1" "$work/rounds" | median; }
    echo "$pattern: tierline $(column 1) IOPS ($(calculate "100 * $(change ${ops}_replaced) / $(change $ops)")% in the SSD cache)," \
        "SPDK with OCF $(column 2) IOPS, median ratio $(column 3)"
done
stop_daemon

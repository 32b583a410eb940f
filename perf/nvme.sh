#!/usr/bin/env bash
# tierline against SPDK's NVMe/TCP target under spdk_nvme_perf: with an OCF write-back cache, with no cache, and with
# no storage. Also tierline with TLS, or with compression and encryption, against itself without. COMPARISONS picks among them.
# shellcheck source=perf/peer.sh
source "$(dirname "$0")/peer.sh"
needs spdk_nvme_perf nvmf_tgt socat || exit 0

# Prints IOPS, and the mean and the 99th percentile of the latency in microseconds. The last needs -L.
load() {
    spdk_nvme_perf --no-huge -s 512 -c "[${cores[1]}]" -t "$seconds" "${@:2}" \
        -r "trtype:TCP adrfam:IPv4 traddr:127.0.0.1 trsvcid:${ports[$1]} subnqn:$nqn${host:+ hostnqn:$host}" >"$work/perf.log" 2>&1 || fail "spdk_nvme_perf failed"
    ! grep -qiE 'completed with error|errors occurred' "$work/perf.log" || fail "there were I/O errors"
    awk '$1 == "Total" { iops = $3; mean = $5 } $1 == "99.00000%" { tail = " " ($3 + 0) }
        END { printf "%d %s%s\n", iops, mean, tail; exit !(iops > 0) }' "$work/perf.log" || fail "no I/O was done"
}

# start_nvmf NAME BDEV-CONFIG: serves the bdev `volume`.
start_nvmf() {
    start_peer "$1" nvmf_tgt <<JSON
{"subsystems": [
  {"subsystem": "bdev", "config": [$2, {"method": "bdev_wait_for_examine"}]},
  {"subsystem": "nvmf", "config": [
    {"method": "nvmf_create_transport", "params": {"trtype": "TCP"}},
    {"method": "nvmf_create_subsystem", "params": {"nqn": "$nqn", "allow_any_host": true}},
    {"method": "nvmf_subsystem_add_ns", "params": {"nqn": "$nqn", "namespace": {"bdev_name": "volume"}}},
    {"method": "nvmf_subsystem_add_listener", "params": {"nqn": "$nqn", "listen_address":
      {"trtype": "TCP", "adrfam": "IPv4", "traddr": "127.0.0.1", "trsvcid": "PORT"}}}]}]}
JSON
}

# start_cached VOLUME-MIB CACHE-MIB
start_cached() {
    start_ours nvme "$@"
    start_nvmf ocf "$(malloc_bdev ssd "$2"), $(malloc_bdev hdd "$1"), "'{"method": "bdev_ocf_create",
        "params": {"name": "volume", "mode": "wb", "cache_line_size": 4, "cache_bdev_name": "ssd", "core_bdev_name": "hdd"}}'
}

# warm_up "TARGET..." REQUESTS ARGUMENT...
warm_up() {
    local target left figures
    for target in $1; do
        only "$target"
        for ((left = $2; left > 0; left -= seconds * ${figures%% *})); do figures=$(load "$target" "${@:3}"); done
    done
    only tierline
}

cached() {
    local before pattern ops
    start_cached 256 1024
    start_nvmf plain "$(malloc_bdev volume 256)"
    start_nvmf null '{"method": "bdev_null_create", "params": {"name": "volume", "block_size": 512, "num_blocks": 524288}}'
    # Twenty random overwrites of each block, on average, make the whole volume dirty data.
    warm_up "tierline ocf plain" $((20 * 256 * 256)) -q 64 -o 4096 -w randwrite
    for pattern in randread:read_ops randwrite:write_blks; do
        before=$(tierline pool list --json) ops=${pattern#*:}
        alternate "tierline ocf plain null" -q 64 -o 4096 -w "${pattern%:*}"
        echo "4 KiB ${pattern%:*}: $(figure tierline) IOPS, $(share "${ops}_replaced" "$ops" "$before")% in the cache;" \
            "$(ratio ocf) of OCF's $(figure ocf), $(ratio plain) of $(figure plain) without a cache, $(ratio null) of the null bdev's $(figure null)"
    done
    before=$(tierline pool list --json)
    alternate "tierline ocf plain null" -q 64 -o 131072 -w randread
    echo "128 KiB randread: $(figure tierline) IOPS, $(share read_ops_replaced read_ops "$before")% in the cache;" \
        "$(ratio ocf) of OCF's $(figure ocf), $(ratio plain) of $(figure plain) without a cache, $(ratio null) of the null bdev's $(figure null)"
    for pattern in randread randwrite; do
        alternate "tierline ocf" -q 1 -o 4096 -w $pattern -L
        echo "4 KiB $pattern at depth 1: a mean of $(figure tierline 2) µs, $(ratio ocf 2) of OCF's $(figure ocf 2);" \
            "99% within $(figure tierline 3) µs, $(ratio ocf 3) of its $(figure ocf 3)"
    done
    stop_all
}

# As people run it, against a peer that has neither a cache nor redundancy.
redundant() {
    local pattern
    redundant=yes start_ours nvme 256 1024
    start_nvmf plain "$(malloc_bdev volume 256)"
    warm_up "tierline plain" $((20 * 256 * 256)) -q 64 -o 4096 -w randwrite
    for pattern in randread randwrite; do
        alternate "tierline plain" -q 64 -o 4096 -w $pattern
        echo "4 KiB $pattern with a mirrored cache over RAID 6: $(figure tierline) IOPS, $(ratio plain) of $(figure plain) with neither"
    done
    stop_all
}

ssd_bytes_written() {
    if [[ $1 == tierline ]]; then
        tierline pool list --json | field written_bytes | tail -n 1
    else
        echo '{"jsonrpc": "2.0", "id": 1, "method": "bdev_get_iostat", "params": {"names": ["ssd"]}}' |
            socat -t 0.2 - "UNIX-CONNECT:$work/$1.sock,shut-none" | field bytes_written
    fi
}

mixed() {
    local before mix=(-q 64 -o 4096 -w randrw -M 70 -F 0.99)
    start_cached 1280 256
    warm_up "tierline ocf" $((2 * 1280)) -q 8 -o 1048576 -w write
    warm_up "tierline ocf" $((5 * 1280 * 256)) "${mix[@]}"
    measure() {
        local written figures
        written=$(ssd_bytes_written "$1")
        figures=$(load "$@")
        echo "${figures%% *} $((($(ssd_bytes_written "$1") - written) / (seconds * ${figures%% *})))"
    }
    before=$(tierline pool list --json)
    alternate "tierline ocf" "${mix[@]}"
    echo "Zipf over five times the cache: $(figure tierline) IOPS, $(share read_ops_replaced read_ops "$before")% of reads hit;" \
        "$(ratio ocf) of OCF's $(figure ocf); $(figure tierline 2) bytes to the SSD for each, $(ratio ocf 2) of its $(figure ocf 2)"
    stop_all
}

# One daemon serves both, on one port. The host encrypts too, so it may be what sets the pace.
tls() {
    local host=nqn.2026-12.io.tierline:perf pattern
    ((${#target_flags[@]} == 0)) || { echo "skipped: TLS, as SPDK's NVMe target gets no TLS keys" && return; }
    start_ours nvme 256 1024
    (umask 077 && tierline generate tls-key >"$work/psk")
    tierline export add-host tank/vol $host --restrict --tls-key-file "$work/psk" >/dev/null
    processes=() ports[clear]=${ports[tierline]}
    measure() { if [[ $1 == clear ]]; then load "$@"; else load "$@" -S ssl --psk-path "$work/psk"; fi; }
    warm_up clear $((20 * 256 * 256)) -q 64 -o 4096 -w randwrite
    for pattern in 4:randread 4:randwrite 128:randread; do
        alternate "tierline clear" -q 64 -o $((${pattern%:*} * 1024)) -w "${pattern#*:}"
        echo "${pattern/:/ KiB } with TLS: $(figure tierline) IOPS, $(ratio clear) of $(figure clear) without"
    done
    alternate "tierline clear" -q 1 -o 4096 -w randread
    echo "4 KiB randread at depth 1 with TLS: a mean of $(figure tierline 2) µs, $(ratio clear 2) of $(figure clear 2) without"
    stop_daemon
}

# One daemon serves both, from two pools that are alike in all else.
encrypted() {
    local pattern hdds=(malloc:256MiB{,,,,,})
    redundant=yes start_ours nvme 256 1024
    tierline pool create vault --hdd "${hdds[@]}" --cache malloc:1GiB{,} --key-file - <<<"not a real key" >/dev/null
    tierline volume create vault/vol --size 256MiB --compression "${COMPRESSION:-lz4}" >/dev/null
    tierline export create vault/vol --any-host >/dev/null
    processes=() ports[clear]=${ports[tierline]}
    measure() { if [[ $1 == clear ]]; then load "$@"; else nqn=${nqn/tank/vault} load "$@"; fi; }
    warm_up clear $((20 * 256 * 256)) -q 64 -o 4096 -w randwrite
    nqn=${nqn/tank/vault} warm_up tierline $((20 * 256 * 256)) -q 64 -o 4096 -w randwrite
    for pattern in 4:randread 4:randwrite 128:randread; do
        alternate "tierline clear" -q 64 -o $((${pattern%:*} * 1024)) -w "${pattern#*:}"
        echo "${pattern/:/ KiB }, compressed and encrypted: $(figure tierline) IOPS, $(ratio clear) of $(figure clear) without"
    done
    stop_daemon
}

for comparison in ${COMPARISONS:-cached redundant mixed encrypted tls}; do
    measure() { load "$@"; }
    "$comparison"
done

#!/usr/bin/env bash
# RAID 6 on six modelled HDDs: sequential writes, and reads during a rebuild. docs/performance.md gives the method.
# shellcheck source=tests/daemon.sh
source "$(dirname "$0")/../tests/daemon.sh"

seconds=${ROUND_SECONDS:-3}
# A modelled disk moves 180 MiB a second.
four_disks_mib=720

rate() { bench --no-verify --json --seconds "$seconds" "$@" | field iops | sed -n 1p; }

# new_pool POOL-FLAG...
new_pool() {
    [[ -z $daemon ]] || stop_daemon
    rm -rf "$TIERLINE_STATE_DIR"
    start_daemon --memory-cache 0 ${CORES:+--cores "$CORES"}
    export_volume 3GiB --raid raid6 --hdd hdd-model:malloc:{1024..1029}MiB "$@"
}

# stream KIB DEPTH: prints the median share of four disks.
stream() {
    for ((round = 0; round < ${ROUNDS:-9}; round++)); do
        calculate "$(rate --pattern sequential --read-percent 0 --block-size "$1KiB" --depth "$2") * $1 / 1024 / $four_disks_mib"
        echo
    done | median
}

for cache in "--cache malloc:1GiB malloc:1GiB" ""; do
    # shellcheck disable=SC2086 # it is several words, or none
    new_pool $cache
    echo "sequential writes ${cache:+with a mirrored cache }as a share of four disks:" \
        "$(stream 1024 32) at 32 of 1 MiB, $(stream 128 128) at 128 of 128 KiB, $(stream 128 32) at 32 of 128 KiB"
done

bench --prefill --requests 1 --no-verify >/dev/null
tierline device fail tank hdd-model:malloc:1024MiB >/dev/null
for ((round = 0; round < ${ROUNDS:-9}; round++)); do
    degraded=$(rate --depth 32)
    tierline device replace tank hdd-model:malloc:1024MiB hdd-model:malloc:1030MiB >/dev/null
    before=$(counter done_bytes)
    rebuilding=$(rate --depth 32)
    after=$(counter done_bytes)
    [[ -n $after ]] || fail "the rebuild ended before the round"
    tierline device fail tank hdd-model:malloc:1030MiB >/dev/null
    echo "$(calculate "$rebuilding / $degraded") $(calculate "($after - $before) / 1048576 / $seconds")" >>"$work/rounds"
done
echo "random reads during a rebuild, over those before it: median $(cut -d' ' -f1 "$work/rounds" | median)," \
    "while it covers $(cut -d' ' -f2 "$work/rounds" | median) MiB of data a second"
stop_daemon

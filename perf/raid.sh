#!/usr/bin/env bash
# RAID 6 on six modelled HDDs: sequential writes, and reads during a rebuild. docs/performance.md gives the method.
# shellcheck source=tests/daemon.sh
source "$(dirname "$0")/../tests/daemon.sh"

((${#cores[@]} >= 2)) || { echo "skipped: the target and the host need a core each" && exit 0; }

seconds=${ROUND_SECONDS:-3}
# A modelled disk moves 180 MiB a second.
four_disks_mib=720

load() { taskset -c "${cores[1]}" "$binary" bench --nvme "$nvme" --nqn "$nqn" --no-verify --json "$@"; }
rate() { load --seconds "$seconds" "$@" | field iops | awk '{ sum += $1 } END { print sum }'; }

# new_pool POOL-FLAG...
new_pool() {
    [[ -z $daemon ]] || stop_daemon
    rm -rf "$TIERLINE_STATE_DIR"
    start_daemon --memory-cache 0 --cores "${cores[0]}"
    export_volume 1GiB --raid raid6 --hdd hdd-model:malloc:{600..605}MiB "$@"
    # Touching the devices' memory for the first time is slower than the disks that it stands for.
    load --pattern sequential --read-percent 0 --block-size 1MiB --requests 3072 >/dev/null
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
        "$(stream 1024 32) at 32 of 1 MiB, $(stream 128 32) at 32 of 128 KiB"
done

tierline device fail tank hdd-model:malloc:600MiB >/dev/null
for ((round = 0; round < ${ROUNDS:-9}; round++)); do
    degraded=$(rate --depth 32)
    tierline device replace tank hdd-model:malloc:600MiB hdd-model:malloc:606MiB >/dev/null
    before=$(counter done_bytes)
    rebuilding=$(rate --depth 32)
    after=$(counter done_bytes)
    [[ -n $after ]] || fail "the rebuild ended before the round"
    tierline device fail tank hdd-model:malloc:606MiB >/dev/null
    echo "$(calculate "$rebuilding / $degraded") $(calculate "($after - $before) / 1048576 / $seconds")" >>"$work/rounds"
done
echo "random reads during a rebuild, over those before it: median $(cut -d' ' -f1 "$work/rounds" | median)," \
    "while it covers $(cut -d' ' -f2 "$work/rounds" | median) MiB of data a second"
stop_daemon

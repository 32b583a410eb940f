#!/usr/bin/env bash
# Random I/O and streams on disks that are as slow as real ones. docs/performance.md gives the method.
# The second argument is the source of a FUSE filesystem whose files behave like disks.
# shellcheck source=tests/daemon.sh
source "$(dirname "$0")/../tests/daemon.sh"
# shellcheck source=tests/slowdisks.sh
source "$(dirname "$0")/../tests/slowdisks.sh"

# The HDDs take this many times as long, and the figures are scaled back, so that the CPU plays little part.
slow=${SLOW:-8}
seconds=${ROUND_SECONDS:-8}
rounds=${ROUNDS:-9}
four_disks_mib=720
mount_slow_disks "${2:-}" hdd{0..5}:600 ssd{0,1}:128

load() { bench --no-verify --json "$@"; }
random_writes=(--read-percent 0 --block-size 16KiB --depth 32)

# new_pool MIB POOL-FLAG...: with a full volume of that size, or of that share of the pool if it ends in %.
new_pool() {
    echo "slow 0" >"$disks/control"
    [[ -z $daemon ]] || stop_daemon
    rm -rf "$TIERLINE_STATE_DIR"
    start_daemon --memory-cache 128MiB
    tierline pool create tank --hdd "$disks"/hdd{0..5} --raid raid6 --force --discard-dirty-data "${@:2}" >/dev/null
    mebibytes=$1
    if [[ $1 == *% ]]; then mebibytes=$(($(counter size_bytes | tail -n 1) * ${1%\%} / 100 >> 20)); fi
    tierline volume create tank/vol --size "${mebibytes}MiB" >/dev/null
    tierline export create tank/vol --any-host >/dev/null
    load --pattern sequential --read-percent 0 --block-size 1MiB --requests "$mebibytes" >/dev/null
    echo "slow $slow" >"$disks/control"
}

# Overwrites the volume twice at random, so that the cleaner is at work, and then lets the cache fill.
age() {
    echo "slow 0" >"$disks/control"
    load "${random_writes[@]}" --requests $((mebibytes * 128)) --seed 100 >/dev/null
    echo "slow $slow" >"$disks/control"
    load "${random_writes[@]}" --seconds $((2 * seconds)) --seed 101 >/dev/null
}

# measure FLAG...: sets $iops to the median, and $longest to the longest wait in seconds.
measure() {
    for ((round = 0; round < rounds; round++)); do load --seconds "$seconds" --seed $((++seed)) "$@"; done >"$work/rounds"
    iops=$(calculate "$slow * $(field iops <"$work/rounds" | awk '$1 > 0' | median)")
    longest=$(calculate "$(field max <"$work/rounds" | sort -g | tail -n 1) / $slow")
}
seed=0

# random TITLE FLAG...
random() {
    measure "${@:2}"
    printf '%-58s %5.0f IOPS, the longest in %s s\n' "$1" "$iops" "$longest"
}

# stream TITLE READ-PERCENT KIB DEPTH
stream() {
    measure --pattern sequential --read-percent "$2" --block-size "$3KiB" --depth "$4"
    printf '%-58s %s of four disks\n' "$1" "$(calculate "$iops * $3 / 1024 / $four_disks_mib")"
}

wants() { [[ " ${PARTS:-streams random full plain} " == *" $1 "* ]]; }
cache=(--cache "$disks"/ssd{0,1})

if wants streams; then
    new_pool 1280 "${cache[@]}"
    stream "read, 1 MiB, depth 1" 100 1024 1
    stream "read, 1 MiB, depth 4" 100 1024 4
    stream "read, 128 KiB, depth 8" 100 128 8
    stream "write, 1 MiB, depth 1" 0 1024 1
    stream "write, 128 KiB, depth 8" 0 128 8
    stream "write, 1 MiB, depth 16" 0 1024 16
fi
if wants random; then
    new_pool 1280 "${cache[@]}"
    age
    random "random 16 KiB writes, depth 32" "${random_writes[@]}"
    random "random 16 KiB reads, depth 32" --block-size 16KiB --depth 32
    stream "read, 1 MiB, depth 4, after the random writes" 100 1024 4
    echo "slow 0" >"$disks/control"
    tierline pool tidy tank --wait >/dev/null
    echo "slow $slow" >"$disks/control"
    stream "the same after tidying" 100 1024 4
fi
if wants full; then
    new_pool 85% "${cache[@]}"
    age
    random "85% full: random 16 KiB writes, depth 32" "${random_writes[@]}"
fi
if wants plain; then
    new_pool 1280
    stream "no SSDs: write, 128 KiB, depth 8" 0 128 8
    stream "no SSDs: write, 1 MiB, depth 16" 0 1024 16
    age
    random "no SSDs: random 16 KiB writes, depth 32" "${random_writes[@]}"
fi
stop_daemon

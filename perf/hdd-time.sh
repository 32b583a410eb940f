#!/usr/bin/env bash
# The HDD time that each algorithm leaves of real traces, by `simulate` and by the daemon. docs/caching.md gives the method.
# The second argument is the folder of traces, and the third the source of a FUSE filesystem whose files behave like disks.
here=$(dirname "$0")
# shellcheck source=tests/daemon.sh
source "$here/../tests/daemon.sh"
# shellcheck source=tests/slowdisks.sh
source "$here/../tests/slowdisks.sh"
traces=$2
[[ -r $traces/peer-hit-ratios.csv ]] || { echo "skipped: there is no $traces/peer-hit-ratios.csv" && exit 0; }

# simulated FIELD TRACE SIZE FLAG...
simulated() { tierline simulate "$traces/$2.csv.zst" --json --cache-size "${@:3}" | field "$1" | sed -n 1p; }

echo "| trace | blocks | adaptive | promotion | temperature |"
tail -n +2 "$traces/peer-hit-ratios.csv" | while IFS=, read -r trace _ _ blocks _; do
    printf '| %s | %s |' "$trace" "$blocks"
    for algorithm in adaptive promotion temperature; do
        printf ' %.1f |' "$(simulated hdd_time_percent "$trace" $((4 * blocks))KiB --algorithm $algorithm)"
    done
    echo
done

# The disk takes this share of a real one's time.
pace=0.004
busy_seconds() { awk '/^hdd/ { print $6 }' "$disks/control"; }

# replayed TRACE POOL-FLAG...: sets $seconds to the disk's time, one request after the other.
replayed() {
    local before
    echo "slow 0" >"$disks/control"
    rm -rf "$TIERLINE_STATE_DIR"
    start_daemon --cores "${cores[0]}" --memory-cache 0
    export_volume 32GiB --hdd "$disks/hdd0" --force --discard-dirty-data "${@:2}"
    # Each MiB that the trace touches is written first, while there is no cache.
    zstd -dc "$traces/$1.csv.zst" | awk -F, '{ for (m = int($5 / 2 ^ 20); m * 2 ^ 20 < $5 + $6; m++) touched[m] }
        END { for (m in touched) printf "0,host,0,Write,%.0f,1048576\n", m * 2 ^ 20 }' | sort -t, -k5n >"$work/fill.csv"
    bench --trace "$work/fill.csv" --no-verify >/dev/null
    tierline cache add tank "$(sparse ssd 32M)" --wait >/dev/null
    echo "slow $pace" >"$disks/control"
    before=$(busy_seconds)
    bench --trace "$traces/$1.csv.zst" --depth 1 --no-verify --json >"$work/report"
    seconds=$(calculate "($(busy_seconds) - $before) / $pace")
    size=$(counter ssd_size_bytes)
    stop_daemon
}

mount_slow_disks "${3:-}" hdd0:4096
for trace in ${NAMES:-p3 cloudphysics}; do
    replayed "$trace" --cache-algorithm temperature
    others=$seconds
    replayed "$trace"
    iops=$(field iops <"$work/report" | awk '{ sum += $1 } END { printf "%d", sum }')
    ours=$(simulated hdd_seconds "$trace" "$size" --iops "$iops")
    theirs=$(simulated hdd_seconds "$trace" "$size" --iops "$iops" --algorithm temperature)
    echo "$trace, $((size >> 20)) MiB: the disk worked $seconds s under adaptive and $others s under temperature," \
        "a ratio of $(calculate "$seconds / $others"); simulate says $(calculate "$ours") s and $(calculate "$theirs") s, $(calculate "$ours / $theirs")"
done
unmount_slow_disks

#!/usr/bin/env bash
# What `simulate` and `analyze` predict, against what the daemon counts. The second argument is the folder of traces.
# shellcheck source=tests/daemon.sh
source "$(dirname "$0")/daemon.sh"

# start_pool CACHE-DEVICE-SIZE: the cache may be `none`.
start_pool() {
    rm -rf "$TIERLINE_STATE_DIR"
    start_daemon --cores "${cores[0]}" --memory-cache 0
    local cache=(--cache "malloc:$1")
    if [[ $1 == none ]]; then cache=(); fi
    export_volume 32GiB --hdd malloc:4GiB "${cache[@]}" --cache-algorithm "$algorithm"
}

# A read of space never written is neither a hit nor a miss, so what the trace touches is written first.
replay() { bench --trace "$1" --prefill --depth 4 --no-verify --json; }

# compare TRACE DEVICE-SIZE...
compare() {
    local trace=$1 sizes=() counted=() simulated=() analyzed report iops index
    for device in "${@:2}"; do
        start_pool "$device"
        report=$(replay "$trace")
        sizes+=("$(counter ssd_size_bytes)")
        counted+=("$(calculate "100 * $(counter read_ops_replaced) / $(counter read_ops)")")
        # Blocks that pass through serve reads until they are destaged, so the pace matters.
        iops=$(field iops <<<"$report" | awk '{ sum += $1 } END { printf "%d", sum }')
        report=$(tierline simulate "$trace" --algorithm "$algorithm" --cache-size "${sizes[-1]}" --iops "$iops" --json)
        simulated+=("$(field hit_percent <<<"$report" | sed -n 1p)")
        stop_daemon
    done

    start_pool none
    tierline analyze start tank --cache-size "$(IFS=, && echo "${sizes[*]}")" >/dev/null
    replay "$trace" >/dev/null
    mapfile -t analyzed < <(tierline analyze stop tank --json | field hit_percent)
    stop_daemon

    for index in "${!sizes[@]}"; do
        printf '%-20s %-11s %4d MiB: counted %5.1f%%, simulate %5.1f%%, analyze %5.1f%%\n' "${trace##*/}" "$algorithm" \
            $((sizes[index] >> 20)) "${counted[index]}" "${simulated[index]}" "${analyzed[index]}"
        holds "(${simulated[index]} - ${counted[index]}) ^ 2 <= 2 ^ 2" || failure="simulate is over 2 points off"
        holds "(${analyzed[index]} - ${counted[index]}) ^ 2 <= 3 ^ 2" || failure="analyze is over 3 points off"
    done
}

failure=
for algorithm in ${ALGORITHMS:-adaptive}; do
    for name in ${NAMES:-cloudphysics oltp}; do
        if [[ -r $2/$name.csv.zst ]]; then
            compare "$2/$name.csv.zst" 48MiB 112MiB 272MiB
        else
            echo "skipped: there is no $2/$name.csv.zst"
        fi
    done
done
[[ -z $failure ]] || fail "$failure"

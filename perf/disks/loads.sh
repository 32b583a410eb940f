# shellcheck shell=bash
# Sourced by disks.sh: the loads of the disk table, for whatever serves $mebibytes at $nvme.
# shellcheck disable=SC2154 # disks.sh sets them

four_disks_mib=720
random_writes=(--read-percent 0 --block-size 16KiB --depth 32)
seed=0

load() { bench --no-verify --json --span "${mebibytes}MiB" "$@"; }
slow_down() { echo "slow $1" >"$disks/control"; }

# at_full_speed COMMAND...
at_full_speed() {
    slow_down 0
    "$@" >/dev/null
    slow_down "$slow"
}

fill() {
    at_full_speed load --pattern sequential --read-percent 0 --block-size 1MiB --depth 16 --requests "$mebibytes"
    position=0
}

# age [FLAG...]: overwrites the volume twice at random, so that a cleaner is at work, and then lets the cache fill.
age() {
    at_full_speed load "${random_writes[@]}" --requests $((mebibytes * 128)) --seed 100 "$@"
    load "${random_writes[@]}" --seconds $((2 * seconds)) --seed 101 >/dev/null
}

busy_seconds() { awk '/^hdd/ { sum += $6 } END { print sum / 6 }' "$disks/control"; }

# measure KIB FLAG...: sets $iops to the median, $longest to the longest wait in seconds, and $busy to the HDDs' share of the time.
# A stream goes on where the last ended, so that no cache has what it reads.
measure() {
    local before began=$EPOCHREALTIME round
    before=$(busy_seconds)
    for ((round = 0; round < rounds; round++)); do
        seed=$((seed + 1))
        load --seconds "$seconds" --seed "$seed" --start "${position}KiB" --block-size "$1KiB" "${@:2}" | tee "$work/round"
        [[ $* != *sequential* ]] || position=$((position + $1 * $(field ops <"$work/round" | sort -n | tail -n 1)))
    done >"$work/rounds"
    position=$((position / 1024 * 1024))
    busy=$(calculate "($(busy_seconds) - $before) / ($EPOCHREALTIME - $began)")
    iops=$(calculate "$slow * $(field iops <"$work/rounds" | awk '$1 > 0' | median)")
    longest=$(calculate "$(field max <"$work/rounds" | sort -g | tail -n 1) / $slow")
}

# random PREFIX reads|writes
random() {
    measure 16 --depth 32 --read-percent "$([[ $2 == reads ]] && echo 100 || echo 0)"
    record "$1random 16 KiB $2, depth 32" "$(printf '%.0f IOPS, %s s, %s' "$iops" "$longest" "$busy")"
}

# stream PREFIX read|write KIB DEPTH [SUFFIX]
stream() {
    measure "$3" --pattern sequential --depth "$4" --read-percent "$([[ $2 == read ]] && echo 100 || echo 0)"
    record "$1$2, $3 KiB, depth $4${5:-}" "$(awk "BEGIN { printf \"%.3f\", $iops * $3 / 1024 / $four_disks_mib }"), $busy"
}

stream_rows() {
    stream "" read 1024 1
    stream "" read 128 8
    stream "" write 1024 1
    stream "" write 128 8
    stream "" write 1024 16
}

# random_rows PREFIX
random_rows() {
    random "$1" writes
    random "$1" reads
    stream "$1" read 1024 4 ", after them"
}

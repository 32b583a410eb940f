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
hdd_bytes_read() { awk '/^hdd/ { sum += $4 } END { printf "%.0f", sum }' "$disks/control"; }
# share_of_disks MIB-A-SECOND
share_of_disks() { awk "BEGIN { printf \"%.3f\", $1 / $four_disks_mib }"; }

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
    record "$1$2, $3 KiB, depth $4${5:-}" "$(share_of_disks "$iops * $3 / 1024"), $busy"
}

stream_rows() {
    stream "" read 1024 1
    stream "" read 128 8
    stream "" write 1024 1
    stream "" write 128 8
    stream "" write 1024 16
}

# four_streams read|write KIB DEPTH: each in its own quarter of the volume.
four_streams() {
    local round part before began=$EPOCHREALTIME senders
    before=$(busy_seconds)
    for ((round = 0; round < rounds; round++)); do
        senders=()
        for part in 0 1 2 3; do
            load --seconds $((2 * seconds)) --start $((part * mebibytes / 4))MiB --block-size "$2KiB" --pattern sequential --depth "$3" \
                --read-percent "$([[ $1 == read ]] && echo 100 || echo 0)" >"$work/part$part" &
            senders+=($!)
        done
        wait "${senders[@]}"
        cat "$work"/part? | field iops | awk '{ sum += $1 } END { print sum }'
    done >"$work/rounds"
    busy=$(calculate "($(busy_seconds) - $before) / ($EPOCHREALTIME - $began)")
    record "four streams: $1, $2 KiB, depth $3" "$(share_of_disks "$slow * $(median <"$work/rounds") * $2 / 1024"), $busy"
}

# What the HDDs read for one stream over the whole volume but its end.
overread() {
    local before length=$((mebibytes * 3 / 4))
    before=$(hdd_bytes_read)
    load --pattern sequential --read-percent 100 --block-size 1MiB --depth 32 --requests $length >/dev/null
    sleep 1
    record "read by the HDDs for each byte of a stream" "$(calculate "($(hdd_bytes_read) - $before) / ($length * 1048576)")"
}

# convert TITLE SOURCE TARGET FLAG...
convert() {
    local round began
    for ((round = 0; round < (rounds + 2) / 3; round++)); do
        began=$EPOCHREALTIME
        qemu-img convert -f raw -O raw "${@:4}" "$2" "$3"
        share_of_disks "$slow * $mebibytes / ($EPOCHREALTIME - $began)"
        echo
    done >"$work/rounds"
    record "qemu-img convert, $1" "$(median <"$work/rounds")"
}

# database [PREFIX]: the `oltp` trace at depth 16. Its start warms the caches, and each round goes on where the last ended.
database() {
    local warming=200000 length=3000 round before began
    [[ -r $traces/oltp.csv.zst ]] || { echo "skipped: there is no $traces/oltp.csv.zst" && return; }
    zstd -dc "$traces/oltp.csv.zst" >"$work/trace"
    part() { sed -n "$(($1 + 1)),$(($1 + $2))p" "$work/trace" >"$work/part.csv" && bench --no-verify --json --depth 16 --trace "$work/part.csv"; }
    at_full_speed part 0 $warming
    before=$(busy_seconds) began=$EPOCHREALTIME
    for ((round = 0; round < rounds; round++)); do part $((warming + round * length)) $length; done >"$work/rounds"
    busy=$(calculate "($(busy_seconds) - $before) / ($EPOCHREALTIME - $began)")
    iops=$(calculate "$slow * $(field iops <"$work/rounds" | awk '$1 > 0' | median)")
    record "${1:-}a database's trace, depth 16" "$(awk "BEGIN { printf \"%.0f IOPS, %.1f ms\", $iops, 16000 / $iops }"), $busy"
}

# A writer with one request in flight, on a volume of its own: alone, and beside one with 32.
fairness() {
    local round heavy alone beside rate
    tierline volume create tank/light --size 256MiB >/dev/null
    tierline export create tank/light --any-host >/dev/null
    light() { nqn=${nqn%:*}:light bench --no-verify --json --read-percent 0 --block-size 4KiB --depth 1 --seconds "$seconds" --seed $((++seed + round)); }
    heavy() { load "${random_writes[@]}" --seconds "$seconds" --seed $((++seed + round)); }
    load "${random_writes[@]}" --seconds $((3 * seconds)) >/dev/null
    for ((round = 0; round < rounds; round++)); do
        # The light writer has let the cache drain.
        heavy >/dev/null
        rate=$(heavy | field iops | sort -g | tail -n 1)
        heavy >"$work/heavy" &
        heavy=$!
        beside=$(light | field iops | sort -g | tail -n 1)
        wait $heavy
        alone=$(light | field iops | sort -g | tail -n 1)
        echo "$(calculate "$alone / $beside") $(calculate "$(field iops <"$work/heavy" | sort -g | tail -n 1) / $rate") $alone $rate"
    done >"$work/rounds"
    record "a light writer's latency beside a heavy one, and the rate that this keeps" \
        "$(cut -d' ' -f1 "$work/rounds" | median) times, $(cut -d' ' -f2 "$work/rounds" | median)"
}

# random_rows PREFIX
random_rows() {
    random "$1" writes
    random "$1" reads
    stream "$1" read 1024 4 ", after them"
}

# shellcheck shell=bash
# Sourced by disks.sh: tierline's column.
# shellcheck disable=SC2154 # disks.sh sets them

# new_pool MIB|PERCENT% POOL-FLAG...: with a full volume of that size, or of that share of the pool.
new_pool() {
    slow_down 0
    [[ -z $daemon ]] || stop_daemon
    rm -rf "$TIERLINE_STATE_DIR"
    start_daemon --memory-cache "${memory_cache:-$((128 * scale))MiB}" ${CORES:+--cores "$CORES"} ${map_cache:+--map-cache "$map_cache"}
    tierline pool create tank --hdd "$disks"/hdd{0..5} --raid raid6 --shards "$shards" --force --discard-dirty-data "${@:2}" \
        ${ENCRYPT:+--key-file -} <<<"not a real key" >/dev/null
    mebibytes=$1
    if [[ $1 == *% ]]; then mebibytes=$(($(counter size_bytes | tail -n 1) * ${1%\%} / 100 >> 20)); fi
    tierline volume create tank/vol --size "${mebibytes}MiB" ${COMPRESSION:+--compression "$COMPRESSION"} >/dev/null
    tierline export create tank/vol --any-host >/dev/null
    fill
}

measure_tierline() {
    local cache=(--cache "$disks"/ssd{0,1}) size=$((1280 * scale)) map_cache=
    if wants streams; then
        new_pool "$size" "${cache[@]}"
        stream_rows
    fi
    if wants several; then
        new_pool "$size" "${cache[@]}"
        overread
        four_streams read 1024 1
        four_streams write 1024 1
        four_streams write 128 8
    fi
    if wants convert; then
        new_pool "$size" "${cache[@]}"
        head -c "${mebibytes}M" "${IMAGE:-/dev/urandom}" >"$work/image"
        convert in "$work/image" "iscsi://$iscsi/$iqn/0" -n
        convert out "iscsi://$iscsi/$iqn/0" "$work/image"
        rm "$work/image"
    fi
    if wants database; then
        # A real pool has far less DRAM than SSD.
        memory_cache=16MiB new_pool "$size" "${cache[@]}"
        database
        memory_cache=16MiB new_pool "$size"
        database "no SSDs: "
    fi
    if wants fairness; then
        new_pool "$size" "${cache[@]}"
        fairness
    fi
    if wants random; then
        new_pool "$size" "${cache[@]}"
        stream "" read 1024 4
        age
        random_rows ""
        at_full_speed tierline pool tidy tank --wait
        stream "" read 1024 4 ", after tidying"
    fi
    if wants full; then
        new_pool 85% "${cache[@]}"
        age
        random "85% full: " writes
    fi
    if wants maps; then
        # The tables of a MiB take 5 KiB, and the HDDs hold 2,400 MiB.
        map_cache=$((120 * scale))KiB new_pool "$size" "${cache[@]}"
        age
        random_rows "1% of the maps: "
    fi
    if wants plain; then
        new_pool "$size"
        stream "no SSDs: " write 128 8
        stream "no SSDs: " write 1024 16
        age
        random "no SSDs: " writes
    fi
    stop_daemon
}

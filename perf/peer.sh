# shellcheck shell=bash
# Sourced by the comparisons with SPDK's targets. docs/performance.md gives the method.
# They fail on an I/O error, never on timing. Each defines `iops ADDRESS PATTERN SECONDS`.
# shellcheck source=tests/daemon.sh
source "$(dirname "$0")/../tests/daemon.sh"

rounds=${ROUNDS:-9}
seconds=${ROUND_SECONDS:-3}
peer_port=${SPDK_PORT:-14420}
# A cache holds the whole volume with room to spare.
volume_mib=256
cache_mib=1024

((${#cores[@]} >= 2)) || { echo "skipped: the target and the host need a core each" && exit 0; }

# malloc_bdev NAME MIB
malloc_bdev() { echo "{\"method\": \"bdev_malloc_create\", \"params\": {\"name\": \"$1\", \"block_size\": 512, \"num_blocks\": $(($2 * 2048))}}"; }

start_ours() {
    if [[ $runtime == spdk ]]; then
        echo "{\"subsystems\": [{\"subsystem\": \"bdev\", \"config\": [$(malloc_bdev ssd $cache_mib), $(malloc_bdev hdd $cache_mib)]}]}" >"$work/bdevs.json"
        printf '[spdk]\nmemory = "4GiB"\nhugepages = false\njson_config = "bdevs.json"\n' >"$work/tierline.toml"
        start_daemon --cores "${cores[0]}" --memory-cache 0 --config "$work/tierline.toml"
        export_volume ${volume_mib}MiB --hdd spdk:hdd --cache spdk:ssd
    else
        start_daemon --cores "${cores[0]}" --memory-cache 0
        export_volume ${volume_mib}MiB --hdd malloc:${cache_mib}MiB --cache malloc:${cache_mib}MiB
    fi
}

# start_peer PROGRAM: its configuration is on standard input.
start_peer() {
    cat >"$work/peer.json"
    "$1" --no-huge --no-pci -s 4096 -m "[${cores[0]}]" -r "$work/peer.sock" -c "$work/peer.json" >"$work/peer.log" 2>&1 &
    peer=$!
    helpers+=("$peer")
    trap 'status=$?; kill -CONT $peer $daemon 2>/dev/null || true; clean_up $status' EXIT
    for _ in {1..600}; do
        kill -0 "$peer" || fail "$1 did not start"
        if (: <"/dev/tcp/127.0.0.1/$peer_port") 2>/dev/null; then return; fi
        sleep 0.1
    done
    fail "$1 does not listen"
}

# alone OTHER-TARGET ADDRESS PATTERN [SECONDS]: the targets share a core and may poll, so only one runs at a time.
alone() {
    kill -STOP "$1"
    local status=0
    (iops "$2" "$3" "${4:-$seconds}") || status=$?
    kill -CONT "$1"
    return $status
}

# compare OUR-ADDRESS PATTERN PEER-NAME
compare() {
    local before ours theirs round ops=write_blks
    if [[ $2 == *read ]]; then ops=read_ops; fi
    : >"$work/rounds"
    before=$(tierline pool list --json)
    for ((round = 1; round <= rounds; round++)); do
        if ((round % 2)); then ours=$(alone "$peer" "$1" "$2"); fi
        theirs=$(alone "$daemon" "127.0.0.1:$peer_port" "$2")
        if ((round % 2 == 0)); then ours=$(alone "$peer" "$1" "$2"); fi
        echo "$ours $theirs $(calculate "$ours / $theirs")" | tee -a "$work/rounds" | sed "s/^/  $2 round $round: /"
    done
    change() { echo $(($(counter "$1") - $(field "$1" <<<"$before"))); }
    column() { cut -d' ' -f"$1" "$work/rounds" | median; }
    echo "$2: tierline $(column 1) IOPS ($(calculate "100 * $(change ${ops}_replaced) / $(change $ops)")% in the SSD cache)," \
        "$3 $(column 2) IOPS, median ratio $(column 3)"
}

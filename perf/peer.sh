# shellcheck shell=bash
# Sourced by the comparisons with SPDK's targets. docs/performance.md gives the method.
# They fail on an I/O error, never on timing. Each defines `measure TARGET ARGUMENT...`, which prints a line of figures.
# shellcheck source=tests/daemon.sh
source "$(dirname "$0")/../tests/daemon.sh"

rounds=${ROUNDS:-9}
# shellcheck disable=SC2034 # Each `measure` uses it.
seconds=${ROUND_SECONDS:-3}
# By the name of each target that runs.
declare -A processes ports
next_port=${SPDK_PORT:-14420}

((${#cores[@]} >= 2)) || { echo "skipped: the target and the host need a core each" && exit 0; }
trap 'status=$?; kill -CONT "${processes[@]}" 2>/dev/null || true; clean_up $status' EXIT

# malloc_bdev NAME MIB
malloc_bdev() { echo "{\"method\": \"bdev_malloc_create\", \"params\": {\"name\": \"$1\", \"block_size\": 512, \"num_blocks\": $(($2 * 2048))}}"; }

# start_ours PROTOCOL VOLUME-MIB CACHE-MIB: with $redundant set, on a mirrored cache over six disks in RAID 6.
start_ours() {
    local hdds=(hdd) ssds=(ssd) hdd_mib=$(($2 + 768)) name bdevs=() hdd=() cache=()
    if [[ -n ${redundant:-} ]]; then hdds=(hdd{0..5}) ssds=(ssd{0,1}) hdd_mib=$((hdd_mib / 4)); fi
    rm -rf "$TIERLINE_STATE_DIR"
    if [[ $runtime == spdk ]]; then
        for name in "${hdds[@]}"; do bdevs+=("$(malloc_bdev "$name" $hdd_mib)") hdd+=("spdk:$name"); done
        for name in "${ssds[@]}"; do bdevs+=("$(malloc_bdev "$name" "$3")") cache+=("spdk:$name"); done
        echo "{\"subsystems\": [{\"subsystem\": \"bdev\", \"config\": [$(IFS=, && echo "${bdevs[*]}")]}]}" >"$work/bdevs.json"
        printf '[spdk]\nmemory = "5GiB"\nhugepages = false\njson_config = "bdevs.json"\n' >"$work/tierline.toml"
        start_daemon --cores "${cores[0]}" --memory-cache 0 --config "$work/tierline.toml"
    else
        for name in "${hdds[@]}"; do hdd+=("malloc:${hdd_mib}MiB"); done
        for name in "${ssds[@]}"; do cache+=("malloc:$3MiB"); done
        start_daemon --cores "${cores[0]}" --memory-cache 0
    fi
    export_volume "$2MiB" --hdd "${hdd[@]}" --cache "${cache[@]}"
    processes[tierline]=$daemon
    ports[tierline]=${!1#*:}
}

# start_peer NAME PROGRAM: its configuration is on standard input, with PORT for its port.
start_peer() {
    ports[$1]=$((next_port++))
    sed "s/PORT/${ports[$1]}/" >"$work/$1.json"
    only none
    "$2" --no-huge --no-pci -s 4096 -m "[${cores[0]}]" --disable-cpumask-locks -r "$work/$1.sock" -c "$work/$1.json" >"$work/$1.log" 2>&1 &
    processes[$1]=$!
    helpers+=($!)
    for _ in {1..600}; do
        kill -0 "${processes[$1]}" || fail "$2 did not start"
        if (: <"/dev/tcp/127.0.0.1/${ports[$1]}") 2>/dev/null; then only tierline && return; fi
        sleep 0.1
    done
    fail "$2 does not listen"
}

stop_all() {
    kill -CONT "${processes[@]}"
    stop_daemon
    kill "${helpers[@]}"
    wait "${helpers[@]}" || true
    processes=() helpers=()
}

# only TARGET: the targets share a core and may poll, so the others are suspended.
only() {
    local name
    for name in "${!processes[@]}"; do
        if [[ $name == "$1" ]]; then kill -CONT "${processes[$name]}"; else kill -STOP "${processes[$name]}"; fi
    done
}

# alternate "TARGET..." ARGUMENT...: measures each in every round, in an order that turns.
alternate() {
    local round turn target targets
    read -ra targets <<<"$1"
    rm -f "$work"/*.rounds
    for ((round = 1; round <= rounds; round++)); do
        for turn in "${!targets[@]}"; do
            target=${targets[(round + turn) % ${#targets[@]}]}
            only "$target"
            measure "$target" "${@:2}" >>"$work/$target.rounds"
        done
        echo "  round $round:$(for target in "${targets[@]}"; do echo -n "  $target $(tail -n 1 "$work/$target.rounds")"; done)"
    done
    only tierline
}

# Of the last rounds. figure TARGET [COLUMN]: the median. ratio PEER [COLUMN]: the median of ours over the peer's.
figure() { cut -d' ' -f"${2:-1}" "$work/$1.rounds" | median; }
ratio() {
    calculate "$(paste <(cut -d' ' -f"${2:-1}" "$work/tierline.rounds") <(cut -d' ' -f"${2:-1}" "$work/$1.rounds") | awk '{ print $1 / $2 }' | median)"
}

# share PART WHOLE BEFORE: by how much one of the pool's counters has grown since BEFORE, as a percentage of another's growth.
share() { calculate "100 * ($(counter "$1") - $(field "$1" <<<"$3")) / ($(counter "$2") - $(field "$2" <<<"$3"))"; }

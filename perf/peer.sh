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

# start_ours PROTOCOL VOLUME-MIB CACHE-MIB
start_ours() {
    local hdd_mib=$(($2 + 768))
    rm -rf "$TIERLINE_STATE_DIR"
    if [[ $runtime == spdk ]]; then
        echo "{\"subsystems\": [{\"subsystem\": \"bdev\", \"config\": [$(malloc_bdev ssd "$3"), $(malloc_bdev hdd $hdd_mib)]}]}" >"$work/bdevs.json"
        printf '[spdk]\nmemory = "4GiB"\nhugepages = false\njson_config = "bdevs.json"\n' >"$work/tierline.toml"
        start_daemon --cores "${cores[0]}" --memory-cache 0 --config "$work/tierline.toml"
        export_volume "$2MiB" --hdd spdk:hdd --cache spdk:ssd
    else
        start_daemon --cores "${cores[0]}" --memory-cache 0
        export_volume "$2MiB" --hdd malloc:${hdd_mib}MiB --cache "malloc:$3MiB"
    fi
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

#!/usr/bin/env bash
# What size costs: many volumes and hosts, a vast pool, and a crash with a large cache. docs/performance.md gives the
# methods. After the binary come the examples `crowd` and `engine`. SCALES picks among them.
# shellcheck source=tests/daemon.sh
source "$(dirname "$0")/../tests/daemon.sh"
crowd=$2 engine=$3
((${#cores[@]} >= 2)) || { echo "skipped: the target and the host need a core each" && exit 0; }

# own_mib PROCESS: its own memory, without that of malloc devices, which alone ask for huge pages.
own_mib() { awk '$1 == "Anonymous:" { size = $2 } $1 == "VmFlags:" && !/ hg/ { sum += size } END { printf "%.0f", sum / 1024 }' "/proc/$1/smaps"; }

crowded() {
    local times number began sites=()
    ulimit -n 8192
    for times in 1 10; do
        export TIERLINE_STATE_DIR=$work/state$times
        unset nvme nvme2 iscsi
        start_daemon --cores "${cores[0]}" --memory-cache 0
        helpers+=("$daemon") began=$SECONDS
        tierline pool create tank --hdd malloc:$((4 * times))GiB --cache malloc:${times}GiB >/dev/null
        for ((number = 1; number <= 100 * times; number++)); do
            tierline volume create tank/v$number --size 4MiB --caching-policy all >/dev/null
            tierline export create tank/v$number --any-host >/dev/null
        done
        echo "$((100 * times)) volumes were created and exported in $((SECONDS - began)) s"
        sites+=("$nvme" "$http" $((100 * times)))
    done
    taskset -c "${cores[1]}" "$crowd" "${sites[@]}" | while read -r costs; do
        echo "$costs $(own_mib "${helpers[0]}") $(own_mib "${helpers[1]}")" | tee -a "$work/rounds" | sed 's/^/  round: /'
    done
    column() { cut -d' ' -f"$1" "$work/rounds" | median; }
    echo "a request takes $(column 1) µs of the reactor, and $(column 2) µs at ten times the size: $(column 3) times as much." \
        "Memory is $(column 4) MiB and $(column 5) MiB"
    kill "${helpers[@]}"
    wait "${helpers[@]}"
    helpers=() daemon=
}

vast() {
    local number disks=() began
    since() { calculate "$EPOCHREALTIME - $began"; }
    for number in {1..33}; do disks+=("$(sparse "hdd$number" 16000G)"); done
    export TIERLINE_STATE_DIR=$work/vast
    start_daemon --memory-cache 0
    began=$EPOCHREALTIME
    export_volume 400TiB --hdd "${disks[@]}" --raid none --cache "$(sparse ssd 100G)"
    echo "a pool of $(calculate "$(counter size_bytes | tail -n 1) / 2 ^ 40") TiB was created and exported in $(since) s"
    bench --read-percent 50 --requests 2000 >/dev/null
    kill_daemon
    began=$EPOCHREALTIME
    start_daemon --memory-cache 0
    echo "after kill -9 it was ready in $(since) s, with $(own_mib "$daemon") MiB"
    stop_daemon
    rm "${disks[@]}" "$work/ssd"
}

crashed() {
    local round gib
    for gib in 1 100; do
        "$engine" fill "$work" $gib
        for ((round = 1; round <= (gib > 1 ? ${ROUNDS:-9} : 1); round++)); do "$engine" recover "$work"; done >"$work/crashes$gib"
    done
    awk 'NR == FNR { slots = $3; bytes = $4; next }
        { printf "  ready in %s s with %.1f%% of %d blocks in use, at %.1f bytes a block\n", $1, 100 * $2 / $3, $3, ($4 - bytes) / ($3 - slots) }' \
        "$work/crashes1" "$work/crashes100"
    echo "a cache of 100 GiB was ready after a crash in a median of $(cut -d' ' -f1 "$work/crashes100" | median) s"
    echo "reads waited $("$engine" grow "$work") s while it grew by as much again"
}

for scale in ${SCALES:-crowded vast crashed}; do "$scale"; done

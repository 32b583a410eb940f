#!/usr/bin/env bash
# What the daemon takes: RAM for each cached block, and CPU when idle. docs/performance.md gives the method.
# shellcheck source=tests/daemon.sh
source "$(dirname "$0")/../tests/daemon.sh"

resident_bytes() { awk '/^RssAnon/ { printf "%.0f", $2 * 1024 }' "/proc/$daemon/status"; }
cpu_ticks() { awk '{ print $14 + $15 }' "/proc/$daemon/stat"; }

# fill GIB: fills a cache of that size, and sets $blocks and $resident.
fill() {
    rm -rf "$TIERLINE_STATE_DIR"
    start_daemon --cores "${cores[0]}" --memory-cache 0
    tierline pool create tank --hdd "$(sparse hdd 32G)" --cache "$(sparse ssd "$1G")" >/dev/null
    tierline volume create tank/vol --size 16GiB --caching-policy all >/dev/null
    tierline export create tank/vol --nqn "$nqn" --any-host >/dev/null
    bench --pattern sequential --read-percent 0 --block-size 1MiB --depth 4 --requests $(($1 * 1100)) --no-verify >/dev/null
    # A restart and a rest shed the I/O buffers, whose number follows the load and not the cache.
    kill_daemon
    # The caches of data and of maps in DRAM have sizes of their own.
    start_daemon --cores "${cores[0]}" --memory-cache 0 --map-cache 1MiB
    sleep 40
    blocks=$((($(counter ssd_read_cached_bytes) + $(counter ssd_write_cached_bytes)) / 4096))
    slots=$(($(counter ssd_size_bytes) / 4096))
    resident=$(resident_bytes)
    echo "a $1 GiB cache: $blocks of $slots blocks in use, $resident bytes resident"
    stop_daemon
}

fill 1
small=("$blocks" "$resident")
fill 9
echo "RAM for each cached block: $(calculate "($resident - ${small[1]}) / ($blocks - ${small[0]})") bytes"

start_daemon
"$binary" bench --nvme "$nvme" --nqn "$nqn" --queues 2 --requests 1000 --no-verify --linger 25 >/dev/null &
helpers+=($!)
sleep 3
[[ -n $(tierline export list --json | field connected) ]] || fail "no host is connected"
before=$(cpu_ticks)
sleep 20
echo "CPU while idle with a host connected: $(calculate "($(cpu_ticks) - $before) / $(getconf CLK_TCK) / 20 * 100")% of a core"
stop_daemon

#!/usr/bin/env bash
# Real traces through a real daemon. The second argument is the folder that has them.
# shellcheck source=tests/daemon.sh
source "$(dirname "$0")/daemon.sh"
cloudphysics=$2/cloudphysics.csv.zst
oltp=$2/oltp.csv.zst

replay_with_every_read_verified() {
    echo "cloudphysics on cores $1:"
    rm -rf "$TIERLINE_STATE_DIR"
    # The cache has a quarter of what the trace touches, so blocks are evicted and destaged throughout.
    start_daemon --cores "$1" --memory-cache 32MiB
    export_volume 32GiB --hdd "$(sparse hdd 40G)" --cache "$(sparse ssd 256M)"
    bench --trace "$cloudphysics" --erase --digests --queues 2 --depth 16 | tee "$work/report"
    grep -q ' 46974 of 46974 reads verified$' "$work/report" || fail "not every read was verified"
    stop_daemon
}

# hit_percent SKIP REQUESTS: replays that part of oltp, and prints the share that the SSD served.
hit_percent() {
    local before
    before=$(counter read_ops_replaced)
    bench --trace "$oltp" --skip "$1" --requests "$2" --depth 32 >/dev/null
    calculate "100 * ($(counter read_ops_replaced) - $before) / $2"
}

warm_up_and_crash() {
    echo "oltp on a modelled HDD:"
    rm -rf "$TIERLINE_STATE_DIR"
    start_daemon --cores "${cores[0]}" --memory-cache 0
    export_volume 1GiB --hdd "hdd-model:$(sparse hdd 40G)" --cache "$(sparse ssd 256M)"
    bench --pattern sequential --read-percent 0 --block-size 1MiB --requests 128 >/dev/null
    "$binary" stats show -p hybrid_aggr -i 1.5 &
    local watcher=$! before after
    helpers+=("$watcher")
    hit_percent 0 40000 >/dev/null
    kill $watcher

    # The same requests on either side of the crash would all be hits the second time, and different ones
    # differ by chance. So a copy of the pool goes on without a crash, for comparison.
    stop_daemon
    cp --sparse=always "$work/hdd" "$work/hdd.copy" && cp --sparse=always "$work/ssd" "$work/ssd.copy"
    start_daemon --cores "${cores[0]}" --memory-cache 0
    hit_percent 40000 20000 >/dev/null
    before=$(hit_percent 60000 10000)
    stop_daemon
    mv "$work/hdd.copy" "$work/hdd" && mv "$work/ssd.copy" "$work/ssd"
    start_daemon --cores "${cores[0]}" --memory-cache 0
    hit_percent 40000 10000 >/dev/null
    echo "the last 10,000 requests before the crash: $(hit_percent 50000 10000)% hits"
    kill_daemon
    start_daemon --cores "${cores[0]}" --memory-cache 0
    after=$(hit_percent 60000 10000)
    echo "the next 10,000: $after% hits after kill -9 and a restart, $before% without a crash"
    holds "$before > 20 && $after >= $before - 2" || fail "the cache was not warm after the crash"
    stop_daemon
}

if [[ -r $cloudphysics ]]; then
    replay_with_every_read_verified "${cores[0]}"
    if ((${#cores[@]} >= 2)); then
        replay_with_every_read_verified "${cores[0]},${cores[1]}"
    else
        echo "skipped: two reactors need two cores"
    fi
else
    echo "skipped: there is no $cloudphysics"
fi
if [[ -r $oltp ]]; then warm_up_and_crash; else echo "skipped: there is no $oltp"; fi

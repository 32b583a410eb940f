#!/usr/bin/env bash
# A remote cache 40 ms from its origin, on a link of 1 Gbit/s. docs/performance.md gives the method.
# Its second argument is the proxy.
# shellcheck source=tests/daemon.sh
source "$(dirname "$0")/../tests/daemon.sh"

((${#cores[@]} >= 2)) || { echo "skipped: the target and the host need a core each" && exit 0; }

rounds=${ROUNDS:-9}
seconds=${ROUND_SECONDS:-1}
origin_mib=1024
warm_mib=128
round_trip=0.080
link_bytes_per_second=125000000

# load VOLUME FLAG...
load() { taskset -c "${cores[1]}" "$binary" bench --nvme "$nvme" --nqn "${nqn%vol}$1" --no-verify --json "${@:2}"; }
# Of the reads or the writes, as a run has only one kind.
sum_of() { field "$1" | awk '{ sum += $1 } END { print sum }'; }

export TIERLINE_STATE_DIR=$work/origin
runtime=uring start_daemon --cores "${cores[1]}" --peer 127.0.0.1:0
export_volume ${origin_mib}MiB --hdd malloc:$((2 * origin_mib))MiB --cache malloc:256MiB
load vol --pattern sequential --read-percent 0 --block-size 1MiB --requests $origin_mib >/dev/null
"$2" "$(tierline status --json | field peer)" 40 1e9 >"$work/proxy" &
helpers+=("$daemon" $!)
token=$(tierline peer invite tank/vol)

export TIERLINE_STATE_DIR=$work/edge
nvme='' nvme2='' iscsi=''
start_daemon --cores "${cores[0]}"
tierline peer join home - --address "$(<"$work/proxy")" <<<"$token" >/dev/null
export_volume ${origin_mib}MiB --hdd "${HDD:-malloc:$((2 * origin_mib))MiB}" --cache malloc:512MiB

# new_cache FLAG...
new_cache() {
    tierline volume create tank/far --origin home:tank/vol "$@" >/dev/null
    tierline export create tank/far --any-host >/dev/null
    until tierline peer status --json | grep -q '"state":"connected"'; do sleep 0.1; done
}
delete_cache() {
    tierline export delete tank/far >/dev/null
    tierline volume delete tank/far --yes --wait >/dev/null
}

for ((round = 0; round < rounds; round++)); do
    new_cache
    rate=$(load far --pattern sequential --block-size 128KiB --depth 4 --requests $((8 * origin_mib)) | sum_of bytes_per_second)
    calculate "$rate / $link_bytes_per_second" && echo
    delete_cache
done >"$work/cold"
echo "a cold sequential read, as a share of the link: median $(median <"$work/cold") of $(xargs <"$work/cold")"

new_cache --cache-size ${origin_mib}MiB
tierline volume prepopulate tank/far --length ${warm_mib}MiB --wait >/dev/null
load vol --pattern sequential --read-percent 0 --block-size 1MiB --requests $warm_mib >/dev/null
latency() { load "$1" --span ${warm_mib}MiB --depth 1 --seconds "$seconds" | sum_of mean; }
for volume in vol far; do load $volume --span ${warm_mib}MiB --requests 300000 >/dev/null; done
for ((round = 0; round < rounds; round++)); do
    if ((round % 2)); then near=$(latency vol) && far=$(latency far); else far=$(latency far) && near=$(latency vol); fi
    calculate "$far / $near" && echo
done >"$work/warm"
echo "the latency of warm reads, over a local volume's: median $(median <"$work/warm") of $(xargs <"$work/warm")"

for ((round = 0; round < rounds; round++)); do
    mean=$(load far --span ${warm_mib}MiB --read-percent 0 --depth 1 --requests 12 --seed $round | sum_of mean)
    calculate "$mean / $round_trip" && echo
done >"$work/writes"
echo "a write, in round trips: median $(median <"$work/writes") of $(xargs <"$work/writes")"
stop_daemon

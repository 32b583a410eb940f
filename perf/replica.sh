#!/usr/bin/env bash
# A replica's first copy, 40 ms from its origin on a link of 1 Gbit/s. docs/performance.md gives the method.
# Its second argument is the proxy.
# shellcheck source=tests/daemon.sh
source "$(dirname "$0")/../tests/daemon.sh"
# shellcheck source=tests/pair.sh
source "$(dirname "$0")/../tests/pair.sh"

((${#cores[@]} >= 2)) || { echo "skipped: each node needs a core" && exit 0; }
needs qemu-img || exit 0

rounds=${ROUNDS:-9}
seconds=${ROUND_SECONDS:-2}
mib=${COPY_MIB:-2048}
link_bytes_per_second=125000000

load() { "$binary" bench --nvme "${nvmes[home]}" --nqn "${nqn%vol}$1" --no-verify --json "${@:2}"; }
iops() { load "$@" --seconds "$seconds" | field iops | awk '{ sum += $1 } END { print sum }'; }
begin_copy() { on away replica create tank/copy --from home:tank/vol >/dev/null; }
delete_copy() {
    on away replica delete tank/copy >/dev/null
    on away volume delete tank/copy --snapshots --yes --wait &>/dev/null || true
}
report() { echo "$1: median $(median <"$work/ratios") of $(xargs <"$work/ratios")"; }

start_node home --cores "${cores[0]}" --peer 127.0.0.1:0 --memory-cache 256MiB
start_node away --cores "${cores[1]}" --memory-cache 256MiB
read -ra hdds <<<"$(seq -f 'hdd-model:malloc:%.0fMiB' -s ' ' $((mib / 4 + 700)) $((mib / 4 + 705)))"
on home pool create tank --raid raid6 --hdd "${hdds[@]}" --cache malloc:256MiB malloc:257MiB >/dev/null
on away pool create tank --hdd "malloc:$((mib * 5 / 4))MiB" >/dev/null
on home volume create tank/vol --size "${mib}MiB" >/dev/null
on home volume create tank/hot --size 64MiB >/dev/null
on home volume create tank/cold --size 1GiB --caching-policy none >/dev/null
for volume in vol hot cold; do on home export create tank/$volume --any-host >/dev/null; done
head -c "${mib}M" /dev/urandom >"$work/noise"
qemu-img convert -n -f raw -O raw "$work/noise" "$(disk_of home tank:vol)"
rm "$work/noise"
load cold --pattern sequential --read-percent 0 --block-size 1MiB --requests 1024 >/dev/null
load hot --read-percent 0 --requests 100000 >/dev/null
"$2" "$(on home status --json | field peer | grep :)" 40 1e9 >"$work/proxy" &
helpers+=($!)
until [[ -s $work/proxy ]]; do sleep 0.1; done
on home peer invite tank/vol | on away peer join home - --address "$(<"$work/proxy")" >/dev/null

for ((round = 0; round < rounds; round++)); do
    begin_copy
    began=$EPOCHREALTIME
    while [[ $(on away replica list --json | field as_of) == null ]]; do sleep 0.1; done
    calculate "$mib * 1048576 / ($EPOCHREALTIME - $began) / $link_bytes_per_second" && echo
    delete_copy
done >"$work/ratios"
report "a first copy, as a share of the link"

for host in "hot --depth 1" "hot --depth 32" "cold --depth 4" "cold --depth 32"; do
    read -ra flags <<<"$host --read-percent 100"
    load "${flags[@]}" --seconds "$seconds" >/dev/null
    for ((round = 0; round < rounds; round++)); do
        alone=$(iops "${flags[@]}" --seed $RANDOM)
        begin_copy
        # The proxy takes a few hundred MiB at once.
        sleep 3
        before=$(on away replica list --json | field transferred_bytes)
        beside=$(iops "${flags[@]}" --seed $RANDOM)
        calculate "($(on away replica list --json | field transferred_bytes) - $before) / $seconds / $link_bytes_per_second" >&3 && echo >&3
        calculate "$beside / $alone" && echo
        delete_copy
    done >"$work/ratios" 3>"$work/shares"
    report "reads of $host keep, while the copy has $(median <"$work/shares") of the link"
done

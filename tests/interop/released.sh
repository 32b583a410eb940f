#!/usr/bin/env bash
# Remote caches between this build and the release whose binary is the second argument, with each as the origin.
# shellcheck source=tests/daemon.sh
source "$(dirname "$0")/../daemon.sh"
# shellcheck source=tests/pair.sh
source "$(dirname "$0")/../pair.sh"

[[ -x ${2:-} ]] || { echo "skipped: RELEASED names no binary" && exit 0; }
needs qemu-img || exit 0
binaries[released]=$(realpath "$2")

# rewrite WRITER POOL:VOLUME READER POOL:VOLUME
rewrite() {
    head -c 8M /dev/urandom >"$work/image"
    qemu-img convert -n -f raw -O raw "$work/image" "$(disk_of "$1" "$2")"
    qemu-img compare -q -f raw -F raw "$work/image" "$(disk_of "$3" "$4")" || fail "$3 does not read what $1 wrote"
}

for node in released current; do
    start_node $node --memory-cache 8MiB --peer 127.0.0.1:0
    on $node pool create tank --hdd "$(sparse $node.hdd 256M)" >/dev/null
    on $node volume create tank/db --size 8MiB >/dev/null
    on $node export create tank/db --any-host >/dev/null
done
for pair in released:current current:released; do
    origin=${pair%:*} edge=${pair#*:}
    rewrite "$origin" tank:db "$origin" tank:db
    on "$origin" snapshot create tank/db@one >/dev/null
    on "$origin" peer invite tank/db tank/db@one --name edge | on "$edge" peer join home - >/dev/null
    on "$edge" volume create tank/far --origin home:tank/db --cache-size 16MiB >/dev/null
    on "$edge" volume create tank/golden --origin home:tank/db@one >/dev/null
    for volume in far golden; do
        on "$edge" export create tank/$volume --any-host --read-only >/dev/null
        qemu-img compare -q -f raw -F raw "$work/image" "$(disk_of "$edge" tank:$volume)" || fail "tank/$volume differs"
        on "$edge" export delete tank/$volume >/dev/null
    done
    on "$edge" export create tank/far --any-host >/dev/null
    rewrite "$origin" tank:db "$edge" tank:far
    rewrite "$edge" tank:far "$origin" tank:db
    on "$edge" export delete tank/far >/dev/null
    for volume in far golden; do on "$edge" volume delete tank/$volume --yes >/dev/null; done
    # Release 0.1 does not tell an origin that the cache of a snapshot is gone.
    if [[ $origin == current ]]; then on current peer remove edge --cache tank/golden &>/dev/null || true; fi
    on "$origin" snapshot delete tank/db@one --yes >/dev/null
    echo "with the $origin node as the origin, caches of a volume and of a snapshot work"
done
if on released replica list &>/dev/null; then exit 0; fi
refusal=$(on current replica create tank/copy --from home:tank/db 2>&1) && fail "a node without replicas has one"
[[ $refusal == *release* ]] || fail "the refusal of a replica is: $refusal"
echo "a replica of the released node is refused: $refusal"

#!/usr/bin/env bash
# A pair on an RBD image of a Ceph cluster of three OSDs on loopback. Each node has a read cache of its own in front.
RUNTIME=spdk
# shellcheck source=tests/daemon.sh
source "$(dirname "$0")/../daemon.sh"
needs ceph ceph-mon ceph-osd monmaptool rbd qemu-img || exit 0
ldd "$binary" | grep librbd >/dev/null || { echo "skipped: SPDK was built without RBD" && exit 0; }

export CEPH_CONF=$work/ceph.conf
cluster=$(</proc/sys/kernel/random/uuid) monitor="[v2:127.0.0.1:${CEPH_PORT:-13300}]"
cat >"$CEPH_CONF" <<SETTINGS
[global]
fsid = $cluster
mon_host = $monitor
public_addr = 127.0.0.1
auth_cluster_required = none
auth_service_required = none
auth_client_required = none
run_dir = $work
crash_dir = $work
log_file = $work/\$name.txt
mon_cluster_log_file = $work/cluster.txt
mon_data = $work/\$name
osd_data = $work/\$name
mon_data_avail_crit = 0
bluestore_block_size = 4G
osd_crush_chooseleaf_type = 0
rbd_cache = false
SETTINGS
{
    monmaptool --create --fsid "$cluster" --addv a "$monitor" "$work/monmap"
    ceph-mon --mkfs -i a --monmap "$work/monmap"
    ceph-mon -f -i a &
    helpers+=($!)
    for osd in 0 1 2; do
        uuid=$(</proc/sys/kernel/random/uuid)
        ceph --connect-timeout 60 osd new "$uuid"
        mkdir "$work/osd.$osd"
        ceph-osd -i $osd --mkfs --osd-uuid "$uuid"
        ceph-osd -f -i $osd &
        helpers+=($!)
    done
    ceph osd pool create rbd 8
    rbd pool init rbd
    for image in tank local; do rbd create $image --size 1G --image-feature "${RBD_FEATURES:-layering}"; done
} >"$work/ceph.log" 2>&1
first_osd=${helpers[1]}
echo "$(ceph --version | cut -d' ' -f1-3), with three OSDs:"

bdev() { echo "{\"method\": \"bdev_rbd_create\", \"params\": {\"name\": \"$1\", \"pool_name\": \"rbd\", \"rbd_name\": \"$1\", \"block_size\": 4096}}"; }
echo "{\"subsystems\": [{\"subsystem\": \"bdev\", \"config\": [$(bdev tank), $(bdev local)]}]}" >"$work/bdevs.json"
printf '[spdk]\njson_config = "bdevs.json"\n' >"$work/settings.toml"

# start_node NUMBER
start_node() {
    nvme='' nvme2='' iscsi='' TIERLINE_STATE_DIR=$work/node$1
    start_daemon --config "$work/settings.toml" --failover-node "$1" --cores "${cores[$1 % ${#cores[@]}]}" --memory-cache 8MiB
    tierline node-cache add "$(sparse "ssd$1" 256M)" >/dev/null
}

# verified_load NQN
verified_load() { tierline bench --nvme "$nvme" --nqn "$1" --span 32MiB --erase --prefill --read-percent 70 --seconds 20 >>"$work/bench.log"; }

start_node 1
first=$daemon
helpers+=("$first")
export_volume 64MiB --hdd spdk:tank
tierline pool create local --hdd spdk:local --cache "$(sparse write-cache 128M)" >/dev/null
tierline volume create local/vol --size 64MiB >/dev/null
tierline export create local/vol --any-host >/dev/null
verified_load "$nqn" &
loads=($!)
verified_load "${nqn/tank/local}" &
loads+=($!)
sleep 10
kill -9 "$first_osd"
wait "$first_osd" 2>/dev/null || true
for load in "${loads[@]}"; do wait "$load"; done
ceph osd stat | grep '2 up' >/dev/null
for pool in tank local; do tierline pool scrub $pool --wait >/dev/null; done
tierline health >>"$work/bench.log"
echo "  a pool behind a read cache, and one behind a write cache, passed a verified load while an OSD was killed"

for pool in tank local; do tierline failover enable $pool >/dev/null; done
url=iscsi://$iscsi/$iqn/0
start_node 2
tierline failover join spdk:tank >/dev/null
! tierline failover join spdk:local 2>"$work/refusal" || fail "a node joined a pool without its write cache"
grep -q write-cache "$work/refusal"
echo "  the second node stood by for the first pool, and refused the one whose write cache it lacks"

head -c 64M /dev/urandom >"$work/image"
qemu-img convert -n -f raw -O raw "$work/image" "$url"
kill -9 "$first"
wait "$first" 2>/dev/null || true
began=$EPOCHREALTIME
tierline failover promote tank >/dev/null
echo "  it took over in $(calculate "$EPOCHREALTIME - $began") s"
qemu-img compare -q -f raw -F raw "$work/image" "iscsi://$iscsi/$iqn/0"
verified_load "$nqn"
echo "  it had every write, and passed a verified load"
stop_daemon

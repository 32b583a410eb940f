#!/bin/sh
# The init of hardware.sh's guest, which is both the array and its host.
# shellcheck disable=SC2154 # the name is on the kernel's command line
# shellcheck source=tests/interop/guest-base.sh
. /guest-base.sh
export TIERLINE_STATE_DIR=/tmp/state

mkdir -p /dev/hugepages /var/run /var/tmp
mount -t hugetlbfs huge /dev/hugepages
rdma link add rxe0 type rxe netdev eth0
cat >/tmp/settings.toml <<SETTINGS
runtime = "spdk"
cores = "1"
memory_cache = "8MiB"
nvme = "0.0.0.0:4420"
nvme_rdma = "10.0.2.15:4421"
[spdk]
memory = "1GiB"
SETTINGS
for slot in 10 11 12 13; do
    echo vfio-pci >"/sys/bus/pci/devices/0000:00:$slot.0/driver_override"
    echo "0000:00:$slot.0" >/sys/bus/pci/drivers_probe
    printf '[[spdk.nvme]]\nname = "d%s"\npci = "0000:00:%s.0"\n' $slot $slot >>/tmp/settings.toml
done

is_ready() { kill -0 $daemon || exit 1; tierline status | grep -q 'is ready'; }
start() {
    tierline serve --config /tmp/settings.toml 2>>/tmp/daemon.log &
    daemon=$!
    await is_ready
}

start
tierline pool create tank --hdd spdk:d10n1 spdk:d11n1 --cache spdk:d12n1 spdk:d13n1
for volume in vol tcp; do
    tierline volume create tank/$volume --size 64MiB
    tierline export create tank/$volume --any-host
done
grep -q /dev/hugepages/ /proc/$daemon/maps
find /proc/$daemon/fd -type l -exec readlink {} \; | grep -q /dev/vfio/
say "made a pool on PCIe drives under VFIO, in hugepages"

tierline bench --nqn "${nqn%:*}:tcp" --span 8MiB --erase --prefill --read-percent 50 --seconds 5
say "passed a verified load over TCP"

/usr/bin/nvme connect -t rdma -a 10.0.2.15 -s 4421 -n "$nqn" --hostnqn nqn.2026-12.io.tierline:guest --nr-io-queues 1 \
    --hostid 8f2d3c1e-0000-4000-8000-000000000001 --reconnect-delay 2 --keep-alive-tmo 30
await test -b /dev/nvme0n1
/usr/bin/mke2fs -q -t ext4 -b 4096 /dev/nvme0n1
mount -t ext4 -o errors=panic /dev/nvme0n1 /mnt/nvme
dd if=/dev/urandom of=/tmp/data bs=1M count=2
write() { dd if=/tmp/data of="/mnt/nvme/$1" bs=256k oflag=direct conv=fsync; }
write first
say "wrote to ext4 over RDMA"

for file in $(seq 16); do write "$file"; done &
writer=$!
await test -e /mnt/nvme/3
kill -9 $daemon
wait $daemon || true
refused test -e /mnt/nvme/16
start
wait $writer
say "rode out a kill -9 over RDMA"

umount /mnt/nvme
echo 3 >/proc/sys/vm/drop_caches
/usr/bin/e2fsck -fn /dev/nvme0n1
mount -t ext4 /dev/nvme0n1 /mnt/nvme
for file in first $(seq 16); do cmp /tmp/data "/mnt/nvme/$file"; done
umount /mnt/nvme
tierline bench --nqn "${nqn%:*}:tcp" --span 8MiB --seconds 2
tierline pool scrub tank --wait
tierline health
say "passed fsck and a scrub"

/usr/bin/nvme disconnect-all
kill $daemon
wait $daemon
say "stopped cleanly"

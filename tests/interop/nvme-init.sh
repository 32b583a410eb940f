#!/bin/sh
# The guest's init. $nqn, $port and $uuid come from the kernel's command line.
# shellcheck disable=SC2154
/usr/bin/busybox --install -s /bin
export PATH=/usr/bin:/bin
mount -t proc proc /proc
mount -t sysfs sys /sys
mount -t devtmpfs dev /dev
trap 'dmesg | tail -n 8; poweroff -f' EXIT
set -eux

# A module for a feature that the emulated processor lacks refuses to load.
while read -r module; do insmod "/modules/$module" || true; done </modules/order
ip link set eth0 up
ip address add 10.0.2.15/24 dev eth0
echo nqn.2026-12.io.tierline:guest >/etc/nvme/hostnqn
cat /proc/sys/kernel/random/uuid >/etc/nvme/hostid
target="--transport tcp --traddr 10.0.2.2 --trsvcid $port"
disk=/dev/nvme0n1

connect() {
    # shellcheck disable=SC2086
    nvme connect $target --nqn "$nqn" --hdr-digest --data-digest --reconnect-delay 1 --keep-alive-tmo 5
    until [ -b $disk ]; do sleep 0.1; done
}

# shellcheck disable=SC2086
nvme discover $target --hdr-digest --data-digest >/tmp/discovery
[ "$(awk '$1 == "subnqn:" && $2 !~ /discovery$/ { print $2 }' /tmp/discovery)" = "$nqn" ]
echo "guest: discovered its own export and no other"

connect
[ "$(cat /sys/block/nvme0n1/uuid)" = "$uuid" ]
[ "$(cat /sys/block/nvme0n1/size)" = 2097152 ]
[ "$(cat /sys/block/nvme0n1/queue/logical_block_size)" = 512 ]
# Linux takes the physical size for what a power cut cannot tear.
[ "$(cat /sys/block/nvme0n1/queue/physical_block_size)" = 512 ]
[ "$(cat /sys/class/nvme/nvme0/queue_count)" = 3 ]
for page in id-ctrl id-ns smart-log fw-log; do nvme $page $disk >/dev/null; done
echo "guest: connected with digests"

dd if=/dev/urandom of=/tmp/data bs=1M count=24
dd if=/tmp/data of=$disk bs=1536 count=8 seek=1 oflag=direct
nvme write-zeroes $disk --start-block 3 --block-count 23
nvme flush $disk
cmp -n 65536 $disk /dev/zero
/usr/bin/mke2fs -q -t ext4 -b 4096 $disk
mount -t ext4 $disk /mnt
for copy in 1 2 3; do cp /tmp/data /mnt/big$copy; done
for file in $(seq 100); do head -c $((file * 777)) /tmp/data >"/mnt/small$file"; done
sync
echo "guest: wrote to ext4"

# The daemon is killed during these writes, which must all succeed.
until dmesg | grep -q 'Successfully reconnected'; do
    dd if=/tmp/data of=/mnt/big1 bs=64k count=64 conv=notrunc,fsync
done
echo "guest: rode out a kill -9"

rm /mnt/big2 /mnt/big3
sync
fstrim /mnt
(cd /mnt && md5sum big1 small*) >/tmp/sums
umount /mnt
nvme disconnect --nqn "$nqn"
echo "guest: trimmed and disconnected"

connect
/usr/bin/e2fsck -fn $disk
mount -t ext4 $disk /mnt
cmp /tmp/data /mnt/big1
(cd /mnt && md5sum -c /tmp/sums >/dev/null)
umount /mnt
echo "guest: reconnected and passed fsck"

until [ "$(cat /sys/block/nvme0n1/size)" = 4194304 ]; do sleep 0.1; done
dd if=/tmp/data of=$disk bs=4k count=1 seek=524287 oflag=direct
echo "guest: saw the volume grow"

# Longer than the keep-alive timeout, which must not cause another reconnect.
sleep 7
[ "$(dmesg | grep -c 'Successfully reconnected')" = 1 ]
nvme reset /dev/nvme0
head -c 4096 $disk >/dev/null
nvme disconnect --nqn "$nqn"
echo "guest: kept alive and survived a reset"

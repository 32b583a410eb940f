#!/bin/sh
# The guest's init for perf/disks.sh: serves a volume of `peer` over NVMe/TCP, from six HDDs and two SSDs.
# shellcheck disable=SC2154 # the variables come from the kernel's command line
/usr/bin/busybox --install -s /bin
export PATH=/usr/bin:/bin
mount -t proc proc /proc
mount -t sysfs sys /sys
mount -t devtmpfs dev /dev
trap 'dmesg | tail -n 5; poweroff -f' EXIT
set -eu

while read -r module; do insmod "/modules/$module" || true; done </modules/order
mount -t configfs config /sys/kernel/config
ip link set eth0 up
ip address add 10.0.2.15/24 dev eth0

make_bcache() {
    mdadm --create /dev/md0 --run --assume-clean --level 6 --raid-devices 6 /dev/vd[a-f]
    mdadm --create /dev/md1 --run --assume-clean --level 1 --raid-devices 2 /dev/vd[gh]
    make-bcache --wipe-bcache --writeback --bucket 64k --bdev /dev/md0 --cache /dev/md1
    for device in md0 md1; do echo /dev/$device >/sys/fs/bcache/register; done
    volume=/dev/bcache0
}

# part NAME DISK HALVES-BEFORE HALVES: ZFS would partition a whole disk, and then wait for udev.
part() {
    half=$(($(cat "/sys/block/$2/size") / 2))
    dmsetup create --noudevsync "$1" --table "0 $(($4 * half)) linear /dev/$2 $(($3 * half))"
}

make_zfs() {
    echo $((32 << 20)) >/sys/module/zfs/parameters/zfs_arc_min
    echo $((128 << 20)) >/sys/module/zfs/parameters/zfs_arc_max
    for disk in a b c d e f; do part hdd-$disk vd$disk 0 2; done
    for disk in g h; do part log-$disk vd$disk 0 1 && part cache-$disk vd$disk 1 1; done
    dmsetup mknodes
    zpool create -f -m none -o ashift=12 tank raidz2 /dev/mapper/hdd-* log mirror /dev/mapper/log-* cache /dev/mapper/cache-*
    # Without udev it fails after making the volume, so the device has to tell.
    ZPOOL_IMPORT_UDEV_TIMEOUT_MS=0 zfs create -s -V "${mebibytes}M" -b 16K -o sync=always -o compression=off tank/vol || true
    volume=/dev/zd0
}

"make_$peer"
for _ in $(seq 60); do [ -b "$volume" ] || sleep 1; done
[ -b "$volume" ]
cd /sys/kernel/config/nvmet
mkdir "subsystems/$nqn" "subsystems/$nqn/namespaces/1" ports/1
echo 1 >"subsystems/$nqn/attr_allow_any_host"
printf %s "$volume" >"subsystems/$nqn/namespaces/1/device_path"
echo 1 >"subsystems/$nqn/namespaces/1/enable"
for setting in trtype=tcp adrfam=ipv4 traddr=10.0.2.15 trsvcid=4420; do echo "${setting#*=}" >"ports/1/addr_${setting%=*}"; done
ln -s "$PWD/subsystems/$nqn" ports/1/subsystems/
echo "guest: is serving"
while sleep 60; do :; done

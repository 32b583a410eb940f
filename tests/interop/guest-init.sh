#!/bin/sh
# The guest's init: uses a volume over each protocol at once. linux.sh passes the variables on the kernel's command line.
/usr/bin/busybox --install -s /bin
export PATH=/usr/bin:/bin
mount -t proc proc /proc
mount -t sysfs sys /sys
mount -t devtmpfs dev /dev
trap 'tail -n 6 /tmp/*.trace; dmesg | tail -n 5; poweroff -f' EXIT
set -eu

# A module for a feature that the emulated processor lacks refuses to load.
while read -r module; do insmod "/modules/$module" || true; done </modules/order
ip link set eth0 up
ip address add 10.0.2.15/24 dev eth0
dd if=/dev/urandom of=/tmp/data bs=1M count=24

say() { echo "guest: $protocol: $*"; }

# refused COMMAND...
refused() { if "$@"; then return 1; fi; }

# fill DISK
fill() {
    /usr/bin/mke2fs -q -t ext4 -b 4096 "$1"
    mount -t ext4 "$1" "$folder"
    for copy in 1 2 3; do cp /tmp/data "$folder/big$copy"; done
    for file in $(seq 100); do head -c $((file * 777)) /tmp/data >"$folder/small$file"; done
    sync
    say "wrote to ext4"
}

# ride_out COUNTER EVENT: writes until the counter shows an outage. Every write must succeed.
ride_out() {
    # Linux's NVMe/TCP host may send from the writer's own context, which then gets SIGPIPE from a closed socket.
    trap '' PIPE
    outages=$($1)
    say "is writing, for $2"
    while [ "$($1)" = "$outages" ]; do dd if=/tmp/data of="$folder/big1" bs=64k count=64 conv=notrunc,fsync; done
    dd if=/tmp/data of="$folder/big1" bs=64k count=64 conv=notrunc,fsync
    [ "$(dmesg | grep -c 'I/O error, dev .*WRITE')" = 0 ]
    say "rode out $2"
}

trim_and_unmount() {
    rm "$folder/big2" "$folder/big3"
    sync
    fstrim "$folder"
    md5sum "$folder"/big1 "$folder"/small* >"/tmp/$protocol.sums"
    umount "$folder"
    say "trimmed"
}

# check DISK
check() {
    /usr/bin/e2fsck -fn "$1"
    mount -t ext4 "$1" "$folder"
    cmp /tmp/data "$folder/big1"
    md5sum -c "/tmp/$protocol.sums" >/dev/null
    umount "$folder"
    say "reconnected and passed fsck"
}

# check_clone DISK: it is of a snapshot that was taken while big1 was being written.
check_clone() {
    mount -t ext4 "$1" "$folder"
    for copy in 1 2 3; do cmp /tmp/data "$folder/big$copy"; done
    md5sum -c "/tmp/$protocol.sums" >/dev/null
    head -c 100000 /tmp/data >"$folder/new"
    umount "$folder"
    /usr/bin/e2fsck -fn "$1"
    say "mounted the clone, which passed fsck"
}

for protocol in nvme iscsi; do
    folder=/mnt/$protocol
    (
        trap '[ $? = 0 ] || { tail -n 12 "/tmp/$protocol.trace"; dmesg | tail -n 5; poweroff -f; }' EXIT
        set -x
        # shellcheck source=/dev/null
        . "/guest-$protocol.sh"
    ) 2>"/tmp/$protocol.trace" &
done
wait

#!/bin/sh
# The guest's init for stall.sh: works on ext4 over each protocol, with the hosts' default timeouts, until it has met a pause.
# shellcheck disable=SC2154 # the variables are on the kernel's command line
/usr/bin/busybox --install -s /bin
export PATH=/usr/bin:/bin
mount -t proc proc /proc
mount -t sysfs sys /sys
mount -t devtmpfs dev /dev
trap 'poweroff -f' EXIT
set -eu

while read -r module; do insmod "/modules/$module" || true; done </modules/order
ip link set eth0 up
ip address add 10.0.2.15/24 dev eth0
dd if=/dev/urandom of=/tmp/data bs=1M count=2 2>/dev/null

echo nqn.2026-12.io.tierline:guest >/etc/nvme/hostnqn
cat /proc/sys/kernel/random/uuid >/etc/nvme/hostid
nvme connect -t tcp -a 10.0.2.2 -s "$nvme_port" --nqn "$nqn"
echo root:x:0:0::/:/bin/sh >/etc/passwd
echo InitiatorName=iqn.2026-12.io.tierline:guest >/etc/iscsi/initiatorname.iscsi
touch /etc/iscsi/iscsid.conf
iscsid
iscsiadm -m node -T "$iqn" -p "10.0.2.2:$iscsi_port,1" -o new
iscsiadm -m node -T "$iqn" -p "10.0.2.2:$iscsi_port,1" --login

# work PROTOCOL DISK
work() {
    trap '[ $? = 0 ] || poweroff -f' EXIT
    # Linux's NVMe/TCP host may send from the writer's own context, which then gets SIGPIPE from a closed socket.
    trap '' PIPE
    until [ -b "$2" ]; do sleep 0.1; done
    /usr/bin/mke2fs -q -t ext4 -b 4096 "$2"
    mount -t ext4 "$2" "/mnt/$1"
    echo "guest: $1: is working"
    took=0 round=0
    while [ $took -lt $((seconds * 3 / 4)) ]; do
        began=$(date +%s) round=$((round + 1))
        dd if=/tmp/data of="/mnt/$1/$((round % 8))" bs=64k conv=fsync 2>/dev/null
        dd if="/mnt/$1/$((round % 8))" bs=64k iflag=direct 2>/dev/null | cmp - /tmp/data
        took=$(($(date +%s) - began))
    done
    umount "/mnt/$1"
    /usr/bin/e2fsck -fn "$2"
    # Linux never retries a read-ahead (flag 0x80000) that has timed out. It reads the block when somebody wants it.
    dmesg | grep -vE '\(READ\) flags 0x[0-9a-f]*[89a-f][0-9a-f]{4} ' >"/tmp/$1.log"
    if grep -E 'error, dev |EXT4-fs (error|warning)|offlined' "/tmp/$1.log"; then exit 1; fi
    echo "guest: $1: saw a pause, and no error, in a round of $took s"
}
(work nvme /dev/nvme0n1) &
(work iscsi /dev/sda) &
wait

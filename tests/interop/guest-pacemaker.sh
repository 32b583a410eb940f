#!/bin/sh
# The init of pacemaker.sh's guest: a host with a path to each node, over each protocol.
# shellcheck disable=SC2154 # the names are on the kernel's command line
# shellcheck source=tests/interop/guest-base.sh
. /guest-base.sh

mkdir -p /etc/udev/rules.d /etc/multipath/conf.d
cp "$multipath_conf" /etc/multipath/conf.d
printf 'defaults {\n find_multipaths no\n}\n' >/etc/multipath.conf
# shellcheck disable=SC2016 # udev expands it
echo 'KERNEL=="sd*", IMPORT{program}="/lib/udev/scsi_id --export --whitelisted -d $devnode"' >/etc/udev/rules.d/60-scsi.rules
mkdir /sbin && ln -s /usr/bin/dmsetup /sbin && ln -s udevadm /usr/bin/systemd-udevd
systemd-udevd --daemon --resolve-names=never
multipathd -d >/tmp/multipathd.log 2>&1 &

echo InitiatorName=iqn.2026-12.io.tierline:guest >/etc/iscsi/initiatorname.iscsi
iscsid
for node in 1 2; do
    /usr/bin/nvme connect -t tcp -a 10.77.0.$node -s 4420 -n "$nqn" --hostnqn nqn.2026-12.io.tierline:guest \
        --hostid 8f2d3c1e-0000-4000-8000-000000000001 --ctrl-loss-tmo -1 --reconnect-delay 2
    iscsiadm -m discovery -t sendtargets -p 10.77.0.$node | grep -q ",$node $iqn"
    iscsiadm -m node -T "$iqn" -p 10.77.0.$node --login
    await test -b "/dev/sd$(echo $node | tr 12 ab)"
done
has_both_paths() { [ "$(dmsetup table | grep -o ' 8:[0-9]*' | wc -l)" = 2 ]; }
await has_both_paths
await test -b /dev/nvme0n1

# The first node is active.
/usr/bin/nvme ana-log /dev/nvme0 | grep -q 'state.*:.optimized'
/usr/bin/nvme ana-log /dev/nvme1 | grep -q 'state.*:.inaccessible'
/usr/bin/nvme id-ctrl /dev/nvme1 | grep -q 'cntlid.*0x8...$'
/usr/bin/nvme smart-log /dev/nvme1 | grep -q 'temperature.*293'
/usr/bin/nvme set-feature /dev/nvme1 -f 4 -v 350
say "nvme-cli found one path optimized, and one inaccessible"
sg_inq /dev/sdb | grep -q TPGS=1
sg_vpd -p di /dev/sdb | grep -q 'Target port group: 0x2'
[ "$(sg_rtpg -d /dev/sdb | grep -o '(active/optimized)\|(standby)' | xargs)" = "(active/optimized) (standby)" ]
sg_turs /dev/sda
sg_turs -v /dev/sdb 2>&1 | grep -qi 'port in standby'
refused dd if=/dev/sdb of=/dev/null count=1 iflag=direct
for disk in /dev/sda /dev/sdb; do sg_persist --out --register --param-sark 0xa $disk; done
sg_persist --out --reserve --param-rk 0xa --prout-type 5 /dev/sdb
sg_persist --in --read-reservation /dev/sda | grep -q 'Key=0xa'
say "sg3-utils found one path active and one on standby, and reserved by the latter"

hundredths() { tr -d . </proc/uptime | cut -d' ' -f1; }

# write_records PROTOCOL DISK: appends numbered records, each durably, until the NVMe volume grows. It then reads them all back.
write_records() {
    /usr/bin/mke2fs -q -t ext4 -b 4096 -E nodiscard "$2"
    mount -t ext4 -o errors=panic "$2" "/mnt/$1"
    say "$1: is writing"
    # Linux's NVMe/TCP host may send from the writer's own context, which then gets SIGPIPE from a closed socket.
    trap '' PIPE
    set +x
    count=0 last=$(hundredths)
    while [ "$(cat /sys/block/nvme0n1/size)" = 2097152 ]; do
        printf '%4095d\n' $count >"/tmp/$1.record"
        dd if="/tmp/$1.record" of="/mnt/$1/records" bs=4096 seek=$count oflag=direct conv=notrunc,fsync 2>/dev/null
        count=$((count + 1)) now=$(hundredths)
        say "$1: wrote after $((now - last))"
        sleep 0.1
        last=$(hundredths)
    done
    set -x
    umount "/mnt/$1"
    /usr/bin/e2fsck -fn "$2"
    echo 3 >/proc/sys/vm/drop_caches
    mount -t ext4 "$2" "/mnt/$1"
    awk -v count=$count '$1 != NR - 1 || length != 4095 { exit 1 } END { exit NR != count }' "/mnt/$1/records"
    say "$1: passed fsck, and has all its $count records"
}

write_records nvme /dev/nvme0n1 2>/tmp/nvme.trace &
nvme_writer=$!
write_records iscsi /dev/dm-0 2>/tmp/iscsi.trace &
wait $nvme_writer
wait $!
dmesg | refused grep -E 'I/O error.*dev (dm-0|nvme0n1),|EXT4-fs (error|warning)'
say "saw no I/O error"

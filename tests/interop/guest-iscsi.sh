# shellcheck shell=sh disable=SC2154
# Sourced by guest-init.sh: open-iscsi, Linux's SCSI disk driver, and sg3-utils.
echo root:x:0:0::/:/bin/sh >/etc/passwd
echo InitiatorName=iqn.2026-12.io.tierline:guest >/etc/iscsi/initiatorname.iscsi
cat >/etc/iscsi/iscsid.conf <<SETTINGS
node.session.auth.authmethod = CHAP
node.session.auth.username = guest
node.session.auth.password = the-host-secret
node.session.auth.username_in = tierline
node.session.auth.password_in = the-target-secret
node.conn[0].iscsi.HeaderDigest = CRC32C
node.conn[0].iscsi.DataDigest = CRC32C
SETTINGS
iscsid
portal=10.0.2.2:$iscsi_port
disk=/dev/sda

node() { iscsiadm -m node -T "$iqn" -p "$portal,1" "$@"; }
# log_in INTERFACE DISK
log_in() {
    node -I "$1" --login
    until [ -b "$2" ]; do sleep 0.1; done
}
lost_connections() { dmesg | grep -c 'detected conn error' || true; }

[ "$(iscsiadm -m discovery -t sendtargets -p "$portal" -o nonpersistent | cut -d' ' -f2)" = "$iqn" ]
say "discovered its own export, and no other"

node -o new
log_in default $disk
[ "$(cat /sys/block/sda/size)" = 2097152 ]
[ "$(cat /sys/block/sda/queue/logical_block_size)" = 512 ]
grep -q CRC32C /sys/class/iscsi_connection/*/header_digest || grep -q 1 /sys/class/iscsi_connection/*/header_digest
say "logged in with mutual CHAP and digests"

sg_persist --out --register --param-sark 0xa $disk
sg_persist --out --reserve --param-rk 0xa --prout-type 5 $disk
fill $disk
ride_out lost_connections "a kill -9"
ride_out lost_connections "a takeover"
trim_and_unmount

second_host=/dev/sdb
overwrite() { dd if=/dev/zero of=$second_host bs=512 count=1 seek=2097151 oflag=direct; }
iscsiadm -m iface -I second -o new
iscsiadm -m iface -I second -o update -n iface.initiatorname -v iqn.2026-12.io.tierline:second
node -I second -o new
log_in second $second_host
refused overwrite
sg_persist --out --register --param-sark 0xb $second_host
overwrite
sg_persist --out --preempt-abort --param-rk 0xa --param-sark 0xb --prout-type 5 $disk
refused overwrite
sg_persist --read-reservation $second_host | grep -q 'Key=0xa'
sg_persist --read-full-status $second_host | grep -q 'iqn.2026-12.io.tierline:guest'
sg_persist --out --clear --param-rk 0xa $disk
overwrite
node -I second --logout
node -I default --logout
log_in default $disk
check $disk
say "kept its reservation, and fenced a second host"

# Linux reports a change to udev, whose rules may rescan. The guest has no udev.
until dmesg | grep -q 'Capacity data has changed'; do sg_turs $disk >/dev/null || true; done
echo 1 >/sys/block/sda/device/rescan
[ "$(cat /sys/block/sda/size)" = 4194304 ]
dd if=/tmp/data of=$disk bs=4k count=1 seek=524287 oflag=direct
until [ -b /dev/sdb ]; do iscsiadm -m session --rescan >/dev/null; done
say "saw the volume grow, and another arrive"
check_clone /dev/sdb
node -I default --logout

#!/bin/sh
# The init of fencing.sh's guest. The first node has sda and sdb, and the second the same disks as sdc and sdd.
# shellcheck disable=SC2154 # the names are on the kernel's command line
# shellcheck source=tests/interop/guest-base.sh
. /guest-base.sh

on() { node=$1 && shift && tierline --state-dir "/tmp/node$node" "$@"; }
has_role() { [ "$(on "$1" failover role tank)" = "$2" ]; }
# The page that the daemons probe with holds nothing.
may_write() { dd if=/dev/zero of="$1" bs=4096 seek=5 count=1 oflag=direct; }
bench() { tierline bench --nvme "127.0.0.1:442$1" --nqn nqn.2026-12.io.tierline:tank:vol --span 8MiB --seconds 1 "$2" "$3"; }

# start_node NUMBER LAST-DISK
start_node() {
    iscsiadm -m iface -I "node$1" -o new
    iscsiadm -m iface -I "node$1" -o update -n iface.initiatorname -v "iqn.2026-12.io.tierline:node$1"
    iscsiadm -m node -T "$iqn" -p "$portal,1" -I "node$1" -o new
    iscsiadm -m node -T "$iqn" -p "$portal,1" -I "node$1" --login
    await test -b "$2"
    tierline --state-dir "/tmp/node$1" serve --failover-node "$1" --nvme "127.0.0.1:442$1" --http "127.0.0.1:942$1" --cores 0 \
        --memory-cache 0 2>"/tmp/node$1.log" &
    await on "$1" status
}

echo InitiatorName=iqn.2026-12.io.tierline:guest >/etc/iscsi/initiatorname.iscsi
iscsid
start_node 1 /dev/sdb
first=$!
on 1 pool create tank --hdd /dev/sda /dev/sdb
on 1 volume create tank/vol --size 16MiB
on 1 export create tank/vol --any-host
on 1 failover enable tank | grep reservations
start_node 2 /dev/sdd
on 2 failover join /dev/sdc /dev/sdd
bench 1 --prefill --read-percent=50
refused may_write /dev/sdc
refused on 2 failover promote tank
may_write /dev/sda
say "the disks refused the node that stands by"

kill -STOP $first
on 2 failover promote tank | grep reservations
for disk in /dev/sda /dev/sdb; do refused may_write $disk; done
bench 2 --read-percent 50
say "took the pool from a frozen node, which the disks then refused"

kill -CONT $first
await has_role 1 standby
on 2 failover demote tank
on 1 failover promote tank | grep reservations
refused may_write /dev/sdd
bench 1 --read-percent 100
say "the thawed node stood by, and got the pool back whole"

on 1 failover disable tank
sg_persist --in --read-keys /dev/sdc | grep 'NO registered'
say "no reservation was left"

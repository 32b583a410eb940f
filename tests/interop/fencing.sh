#!/usr/bin/env bash
# Two daemons in a guest, on SCSI disks with persistent reservations. Those are volumes of a third, and each daemon has a session of its own.
# shellcheck source=tests/daemon.sh
source "$(dirname "$0")/../daemon.sh"
# shellcheck source=tests/interop/guest.sh
source "$(dirname "$0")/guest.sh"

guest_init='guest-fencing.sh'
lacking=$(guest_lacks)
[[ -z $lacking ]] || { echo "skipped: the Linux guest needs $lacking" && exit 0; }
# SPDK may be built for a processor that the guest does not have.
! ldd "$binary" | grep libspdk >/dev/null || { echo "skipped: fencing in a guest needs a binary without SPDK" && exit 0; }
install -s "$binary" "$work/tierline"
guest_programs+=("$work/tierline")

start_daemon --memory-cache 8MiB
export_volume 96MiB --hdd malloc:512MiB
tierline volume create tank/second --size 96MiB >/dev/null
tierline export add-volume tank/vol tank/second >/dev/null

echo "Linux $(guest_kernel), with reservations:"
start_guest loglevel=1 "iqn=$iqn" "portal=10.0.2.2:${iscsi#*:}"
await_guest "the disks refused the node that stands by"
await_guest "took the pool from a frozen node, which the disks then refused"
await_guest "the thawed node stood by, and got the pool back whole"
await_guest "no reservation was left"
wait "$guest"
stop_daemon

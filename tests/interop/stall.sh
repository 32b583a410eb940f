#!/usr/bin/env bash
# Every disk stalls for STALL_SECONDS under a Linux guest, which must see a pause and no error. No disk may be failed.
# The second argument is the source of a FUSE filesystem whose files behave like disks.
# shellcheck source=tests/daemon.sh
source "$(dirname "$0")/../daemon.sh"
# shellcheck source=tests/interop/guest.sh
source "$(dirname "$0")/guest.sh"
# shellcheck source=tests/slowdisks.sh
source "$(dirname "$0")/../slowdisks.sh"

lacking=$(guest_lacks)
[[ -z $lacking ]] || { echo "skipped: the Linux guest needs $lacking" && exit 0; }
seconds=${STALL_SECONDS:-120}
mount_slow_disks "${2:-}" hdd{0..5}:256 ssd{0,1}:64

start_daemon --memory-cache 8MiB
tierline pool create tank --hdd "$disks"/hdd{0..5} --raid raid6 --cache "$disks"/ssd{0,1} >/dev/null
for volume in nvme iscsi; do tierline volume create tank/$volume --size 128MiB >/dev/null; done
tierline export create tank/nvme --nqn "$nqn" --any-host >/dev/null
tierline export create tank/iscsi --iqn "$iqn" --any-host >/dev/null

echo "Linux $(guest_kernel), with every disk stalled for $seconds s:"
guest_init='guest-stall.sh'
start_guest "nqn=$nqn" "iqn=$iqn" "nvme_port=${nvme#*:}" "iscsi_port=${iscsi#*:}" "seconds=$seconds"
await_guest "nvme: is working"
await_guest "iscsi: is working"
echo "stall $seconds" >"$disks/control"
sleep $((seconds / 2))
verdict=$(timeout 20 "$binary" health --json | field state | head -n 1) || true
[[ $verdict == critical ]] || fail "the health during the stall is '$verdict'"
await_guest "nvme: saw a pause, and no error"
await_guest "iscsi: saw a pause, and no error"

for _ in {1..60}; do
    if tierline health >/dev/null; then break; fi
    sleep 1
done
tierline health || fail "the pool is not well again"
events=$(tierline events)
grep -q pool.resumed <<<"$events" || fail "the pool has not said that it goes on"
if grep -E 'device.failed|pool.failed' <<<"$events"; then fail "the stall has failed something"; fi
[[ $(tierline pool scrub tank --wait) == *"found nothing wrong"* ]] || fail "a scrub has found damage"
echo "  no disk was failed, and a scrub finds nothing"
stop_daemon

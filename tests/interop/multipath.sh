#!/usr/bin/env bash
# tierline itself in a guest, on dual-ported SCSI disks under dm-multipath and on a SATA SSD.
# shellcheck source=tests/daemon.sh
source "$(dirname "$0")/../daemon.sh"
# shellcheck source=tests/interop/guest.sh
source "$(dirname "$0")/guest.sh"

guest_programs=(busybox dmsetup wipefs blkid)
guest_modules=(virtio_pci virtio_scsi virtio_blk ahci sd_mod dm-multipath dm-round-robin)
guest_init='guest-multipath.sh'
lacking=$(guest_lacks)
if [[ -n $lacking ]]; then
    [[ -z ${CI:-} ]] || fail "the multipath guest needs $lacking"
    echo "skipped: the multipath guest needs $lacking" && exit 0
fi
# The guest keeps it in memory.
install -s "$binary" "$work/tierline"
guest_programs+=("$work/tierline")

# attach FILE DEVICE: one more way for the guest to reach a file.
attach() {
    local drive=drive${#guest_hardware[@]}
    guest_hardware+=(-drive "if=none,id=$drive,file=$1,format=raw,file.locking=off,discard=unmap,cache=unsafe" -device "$2,drive=$drive")
}

guest_hardware=(-device "virtio-scsi-pci,id=port0" -device "virtio-scsi-pci,id=port1" -device "ahci,id=sata")
for disk in 1 2 3 4; do
    file=$(sparse "dual$disk" 136M)
    for port in 0 1; do attach "$file" "scsi-hd,bus=port$port.0,wwn=0x500000000000000$disk,serial=dual$disk"; done
done
# Different disks in an enclosure that gives both one identity.
for bay in 1 2; do attach "$(sparse "bay$bay" 32M)" "scsi-hd,bus=port0.0,wwn=0x5000000000000009,serial=bridge"; done
# One disk, twice, with no identity at all.
file=$(sparse nameless 136M)
for _ in 1 2; do attach "$file" virtio-blk-pci; done
attach "$(sparse ssd 64M)" "ide-hd,bus=sata.0,serial=sata,rotation_rate=1"

echo "Linux $(guest_kernel), with multipath:"
start_guest loglevel=1
await_guest "no command took two paths to one disk"
await_guest "nor two paths to a disk without a WWID"
await_guest "told two disks with one WWID apart"
await_guest "a pool on single paths opened under multipath"
await_guest "no command took a path that multipath holds"
await_guest "the pool opened after its multipath devices were renamed"
await_guest "lost a path to each disk under verified load, at no cost"
await_guest "the pool opened on two free paths to each disk"
await_guest "unplugged every disk under verified load and plugged it in again, at no cost"
await_guest "a disk that had been unplugged and failed came back by itself"
await_guest "trimmed a SATA SSD"
await_guest "flushed each write once the SSD's write cache was turned on"
wait "$guest"

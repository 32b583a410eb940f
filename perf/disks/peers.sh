# shellcheck shell=bash
# Sourced by disks.sh: the columns of md with bcache and of ZFS, which Linux serves from a guest.
# shellcheck disable=SC2154,SC2034 # it shares variables with disks.sh and guest.sh

# An emulated guest would take too long over all of it.
aging_seconds=90

# measure_peer bcache|zfs
measure_peer() {
    guest_modules=(virtio_pci virtio_net virtio_blk crc32c_generic nvmet-tcp)
    case $1 in
    bcache) guest_programs=(busybox mdadm make-bcache) guest_modules+=(raid1 raid456 bcache) ;;
    zfs) guest_programs=(busybox dmsetup zpool zfs) guest_modules+=(dm-mod zfs) ;;
    esac
    local lacking disk port=$((20000 + $$ % 10000))
    lacking=$(guest_lacks)
    [[ -n $lacking ]] || modinfo -k "$(guest_kernel)" "$1" &>/dev/null || lacking="its kernel module"
    [[ -z $lacking ]] || { echo "skipped: $1 needs $lacking" && return; }

    guest_init='guest-peer.sh' guest_seconds=86400 guest_network=,hostfwd=tcp:127.0.0.1:$port-:4420 guest_hardware=()
    for disk in hdd{0..5} ssd{0,1}; do
        guest_hardware+=(-drive "file=$disks/$disk,if=virtio,format=raw,cache=none,file.locking=off")
    done
    slow_down 0
    nvme=127.0.0.1:$port mebibytes=$((1280 * scale))
    start_guest "peer=$1" "nqn=$nqn" "mebibytes=$mebibytes"
    await_guest "is serving" >/dev/null
    fill
    if wants streams; then stream_rows; fi
    if wants database; then database; fi
    if wants random; then
        stream "" read 1024 4
        age --seconds "$aging_seconds"
        random_rows ""
    fi
    kill "$guest"
    wait "$guest" || true
    nvme=
}

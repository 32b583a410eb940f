# shellcheck shell=bash
# Sourced: boots Debian's kernel in QEMU, with an initramfs made from this machine's own programs.
# The guest reaches this machine's loopback as 10.0.2.2.
# shellcheck disable=SC2154 # $work is from daemon.sh

PATH=$PATH:/usr/sbin:/sbin
guest_programs=(busybox nvme iscsid iscsiadm sg_persist sg_turs mke2fs e2fsck)
guest_modules=(virtio_pci virtio_net crc32c_generic nvme-tcp iscsi_tcp sd_mod ext4)
# A test may change those, and these: the script that the guest runs, more of QEMU's arguments and of its network's, and a time limit.
guest_init='guest-init.sh'
guest_hardware=()
guest_network=
guest_seconds=600
# Files and folders that keep their paths in the guest.
guest_files=()

# The newest installed kernel that has an NVMe/TCP host.
guest_kernel() {
    local image
    for image in $(printf '%s\n' /boot/vmlinuz-* | sort -rV); do
        if [[ -r $image ]] && modinfo -k "${image#/boot/vmlinuz-}" nvme-tcp &>/dev/null; then
            echo "${image#/boot/vmlinuz-}"
            return
        fi
    done
}

# Prints what is missing to run a guest, if anything.
guest_lacks() {
    local program
    for program in qemu-system-x86_64 cpio modprobe socat "${guest_programs[@]}"; do
        command -v "$program" >/dev/null || { echo "$program" && return; }
    done
    [[ $(uname -m) == x86_64 && -n $(guest_kernel) ]] || echo "a readable x86-64 kernel with nvme-tcp in /boot"
}

# start_guest KERNEL-ARGUMENT...: runs $guest_init, and sets $guest. Its console is $work/guest.log.
start_guest() {
    local root=$work/guest kernel program library module
    kernel=$(guest_kernel)
    rm -rf "$root" "$work/guest.log"
    mkdir -p "$root"/{bin,dev,etc/iscsi,etc/nvme,mnt/iscsi,mnt/nvme,modules,proc,run/lock,sys,tmp,usr/bin}
    for program in "${guest_programs[@]}"; do
        cp "$(command -v "$program")" "$root/usr/bin"
        for library in $(ldd "$(command -v "$program")" 2>/dev/null | grep -o '/[^ ]*'); do
            cp --parents --dereference "$library" "$root"
        done
    done
    for program in "${guest_files[@]}"; do
        for library in "$program" $(ldd "$program" 2>/dev/null | grep -o '/[^ ]*'); do
            cp --parents --dereference --recursive "$library" "$root"
        done
    done
    ln -s /usr/bin/busybox "$root/bin/sh"
    modprobe --all --set-version "$kernel" --show-depends "${guest_modules[@]}" | awk '$1 == "insmod" && !seen[$2]++ { print $2 }' |
        while read -r module; do
            cp "$module" "$root/modules"
            basename "$module"
        done >"$root/modules/order"
    cp "$(dirname "${BASH_SOURCE[0]}")"/guest-*.sh "$root"
    install -m 755 "$root/$guest_init" "$root/init"
    (cd "$root" && find . | cpio --quiet -o -H newc) >"$work/initramfs"

    timeout "$guest_seconds" qemu-system-x86_64 -accel tcg -m 768 -smp 2 -nodefaults -display none -no-reboot \
        -serial "file:$work/guest.log" -nic "user,model=virtio-net-pci,ipv6=off$guest_network" "${guest_hardware[@]}" \
        -kernel "/boot/vmlinuz-$kernel" -initrd "$work/initramfs" -append "console=ttyS0 quiet panic=-1 $*" &
    guest=$!
    helpers+=("$guest")
}

# await_guest TEXT: waits until the guest has printed "guest: TEXT".
await_guest() {
    until grep -qs "guest: $1" "$work/guest.log"; do
        kill -0 "$guest" 2>/dev/null || grep -qs "guest: $1" "$work/guest.log" || fail "the guest stopped before: $1"
        sleep 0.1
    done
    echo "  $1"
}

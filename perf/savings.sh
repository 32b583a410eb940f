#!/usr/bin/env bash
# What disk images take in a volume with each codec, against what that codec makes of their pieces of 16 KiB,
# and what many copies take once they are deduplicated.
# The arguments after the binary are the images.
# shellcheck source=tests/daemon.sh
source "$(dirname "$0")/../tests/daemon.sh"
needs qemu-img lz4 zstd || exit 0
(($# > 1)) || { echo "skipped: IMAGES names no disk image" && exit 0; }

# pieces IMAGE CODEC: in bytes. It reads the codec's own benchmark, which compresses each piece alone.
pieces() {
    "$2" "-b$([[ $2 == zstd ]] && echo 3 || echo 1)" -i0 -B16384 "$1" 2>&1 | tr '\r' '\n' | sed -n 's/.*-> *\([0-9]*\) *(.*/\1/p' | tail -n 1
}

# Waits until the SSDs have passed on all that they will.
used() {
    local last=-1 now
    while now=$(counter used_bytes | tail -n 1) && ((now != last)); do last=$now && sleep 3; done
    echo "$now"
}

# copies IMAGE: writes it to COPIES volumes, each time at another offset.
copies() {
    local copy began count=${COPIES:-20} one
    rm -rf "$TIERLINE_STATE_DIR"
    start_daemon --memory-cache 128MiB
    tierline pool create tank --hdd "$(sparse hdd $(((count + 2) * bytes)))" --cache "$(sparse ssd 128M)" >/dev/null
    volume() { echo "driver=raw,offset=$(($1 * 37 * 4096)),size=$bytes,file.driver=iscsi,file.transport=tcp,file.portal=$iscsi,file.target=$iqn$1,file.lun=0"; }
    for ((copy = 0; copy < count; copy++)); do
        tierline volume create "tank/vol$copy" --size $((bytes + count * 37 * 4096)) >/dev/null
        tierline export create "tank/vol$copy" --any-host >/dev/null
        qemu-img convert -n -f raw "$1" --target-image-opts "$(volume $copy)"
        ((copy > 0)) || one=$(used)
    done
    began=$SECONDS
    for ((copy = 0; copy < count; copy++)); do tierline volume set "tank/vol$copy" --dedup on >/dev/null; done
    tierline pool tidy tank --wait >/dev/null
    echo -n "${1##*/}, $count copies: deduplicated and tidied in $((SECONDS - began)) s, "
    echo "they take $(calculate "$(used) / $one") times the $((one >> 20)) MiB of one"
    for copy in 0 $((count - 1)); do
        qemu-img compare -q --image-opts "driver=raw,file.filename=$1" "$(volume $copy)" || fail "copy $copy differs from $1"
    done
    stop_daemon
}

for image in "${@:2}"; do
    bytes=$(stat -c %s "$image")
    for codec in off lz4 zstd; do
        rm -rf "$TIERLINE_STATE_DIR"
        start_daemon --memory-cache 128MiB
        export_volume "$bytes" --hdd "$(sparse hdd $((2 * bytes + (1 << 30))))" --cache "$(sparse ssd 128M)"
        tierline volume set tank/vol --compression $codec >/dev/null
        qemu-img convert -n -S 0 -f raw -O raw "$image" "iscsi://$iscsi/$iqn/0"
        copied=$(used)
        tierline pool tidy tank --wait >/dev/null
        tidied=$(used)
        qemu-img compare -q -f raw -F raw "$image" "iscsi://$iscsi/$iqn/0" || fail "the volume differs from $image"
        echo -n "${image##*/}, $codec: $((copied >> 20)) MiB, or $((tidied >> 20)) after tidying"
        if [[ $codec == off ]]; then echo; else echo "; $(calculate "$copied / $(pieces "$image" $codec)") times its pieces"; fi
        stop_daemon
    done
    copies "$image"
done

#!/usr/bin/env bash
# What disk images take in a volume with each codec, against what that codec makes of their pieces of 16 KiB.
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

for image in "${@:2}"; do
    bytes=$(stat -c %s "$image")
    for codec in off lz4 zstd; do
        rm -rf "$TIERLINE_STATE_DIR"
        start_daemon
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
done

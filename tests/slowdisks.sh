# shellcheck shell=bash
# Sourced after daemon.sh by the scripts that use a FUSE filesystem whose files behave like disks.

# mount_slow_disks SOURCE NAME:MIB...: builds it, and mounts it as $disks until the script ends. Skips the script if it cannot.
# shellcheck disable=SC2154 # daemon.sh sets them
mount_slow_disks() {
    [[ -r $1 ]] || { echo "skipped: there is no slowdisks.c; see docs/testing.md" && exit 0; }
    pkg-config --exists fuse3 || { echo "skipped: slow disks need libfuse3-dev" && exit 0; }
    disks=$work/disks
    mkdir -p "$disks"
    # shellcheck disable=SC2046 # they are several flags
    cc -O2 "$1" -o "$work/slowdisks" $(pkg-config --cflags --libs fuse3) -lm -lpthread
    "$work/slowdisks" "$disks" "${@:2}" &
    slowdisks=$!
    trap unmount_and_clean_up EXIT
    until [[ -e $disks/control ]]; do
        kill -0 "$slowdisks" || fail "the disks were not mounted"
        sleep 0.1
    done
}

unmount_slow_disks() {
    [[ -n $slowdisks ]] || return 0
    fusermount3 -uz "$disks" || true
    kill "$slowdisks" 2>/dev/null || true
    wait "$slowdisks" || true
    slowdisks=
}

# shellcheck disable=SC2154 # daemon.sh sets it
unmount_and_clean_up() {
    local status=$?
    if [[ -n $daemon ]]; then kill_daemon; fi
    unmount_slow_disks
    clean_up "$status"
}

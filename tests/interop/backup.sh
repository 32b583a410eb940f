#!/usr/bin/env bash
# Runs every command of docs/backup.md, in order. A folder stands in for the object storage.
# shellcheck source=tests/daemon.sh
source "$(dirname "$0")/../daemon.sh"
# shellcheck source=tests/pair.sh
source "$(dirname "$0")/../pair.sh"

needs rclone restic qemu-img || exit 0
page=$(realpath "$(dirname "$0")/../../docs/backup.md")
start_node home --memory-cache 8MiB --peer 127.0.0.1:0
start_node away --memory-cache 8MiB
on home pool create tank --hdd "$(sparse home.hdd 256M)" >/dev/null
on away pool create vault --hdd "$(sparse away.hdd 256M)" >/dev/null
for volume in db log; do on home volume create tank/$volume --size 16MiB >/dev/null; done
on home export create tank/db --any-host >/dev/null

mkdir "$work"/{bin,here,storage}
ln -s "$binary" "$work/bin/tierline"
export PATH=$work/bin:$PATH RCLONE_CONFIG=/dev/null RCLONE_CONFIG_S3_TYPE=alias RCLONE_CONFIG_S3_REMOTE=$work/storage
export RESTIC_REPOSITORY=$work/storage/restic RESTIC_PASSWORD=not-a-real-one RESTIC_CACHE_DIR=$work/cache
cd "$work/here"
mapfile -t commands < <(grep -E '^(home|away)\$ ' "$page")
for command in "${commands[@]}"; do
    if [[ $command == "home$ tierline snapshot create "* ]]; then
        head -c 4M /dev/urandom >"$work/image"
        qemu-img convert -n -f raw -O raw "$work/image" "$(disk_of home tank:db)"
    fi
    TIERLINE_STATE_DIR=$work/${command%%\$*} bash -e -c "${command#*\$ }" >>"$work/commands.log" 2>&1 </dev/null || fail "$command"
done
for volume in restored from-restic; do
    on away export create vault/$volume --any-host >/dev/null
    qemu-img compare -q -f raw -F raw "$work/image" "$(disk_of away vault:$volume)" || fail "vault/$volume is not what was sent"
done
echo "the backup page's ${#commands[@]} commands work, and what rclone and restic give back is what was sent"

#!/bin/sh
# The init of multipath.sh's guest. There is no udev, so it makes the maps that multipathd would.
# shellcheck disable=SC2046,SC2086 # lists of devices are split on purpose
/usr/bin/busybox --install -s /bin
export PATH=/usr/bin:/bin TIERLINE_STATE_DIR=/tmp/state DM_DISABLE_UDEV=1
mount -t proc proc /proc
mount -t sysfs sys /sys
mount -t devtmpfs dev /dev
trap '[ $? = 0 ] || { set +x; dmesg | tail -n 3; tail -n 5 /tmp/log; }; poweroff -f' EXIT
# At a terminal, --force would ask first.
exec </dev/null
set -eux

while read -r module; do insmod "/modules/$module" || true; done </modules/order
ip link set lo up
nqn=nqn.2026-12.io.tierline:tank:vol

say() { echo "guest: $*"; }

# await COMMAND...: for up to a minute.
await() {
    for _ in $(seq 300); do
        if "$@"; then return; fi
        sleep 0.2
    done
    return 1
}

# paths SERIAL
paths() { grep -l "$1" /sys/block/sd*/device/vpd_pg80 | awk -F/ '{ print "/dev/" $4 }'; }
has_disks() { [ "$(find /dev -name 'sd?' | wc -l)" = 11 ]; }

# refuses REASON ARGUMENT...
refuses() {
    reason=$1
    shift
    if tierline "$@" >/tmp/out 2>&1; then return 1; fi
    grep -q "$reason" /tmp/out || { cat /tmp/out >&2 && return 1; }
}

# all_refuse REASON DEV DEV
all_refuse() {
    for command in "pool create new --force --hdd" "pool grow tank --raid mirror --force --hdd" "spare add tank --force" \
        "cache add tank --force" "node-cache add --force"; do
        refuses "$1" $command "$2" "$3"
    done
}

is_ready() { tierline status --json 2>/dev/null | grep -q '"ready":true'; }

is_whole() {
    tierline pool list --json >/tmp/pools
    grep -q '"state":"online"' /tmp/pools && ! grep -Eq '"state":"(degraded|failed|unavailable)"' /tmp/pools
}

# Every pool is whole, and no device has had an error.
is_sound() { is_whole && ! grep -q 'errors":[1-9]' /tmp/pools; }

has_event() { tierline events --json | grep -q "\"$1\""; }

# unplug SERIAL: removes every path from the kernel. They get new names, as the daemon holds the old ones.
unplug() { for path in $(paths "$1"); do echo 1 >"/sys/block/${path#/dev/}/device/delete"; done; }

plug() {
    for name in /sys/class/scsi_host/*/proc_name; do
        if grep -q virtio "$name"; then echo "- - -" >"${name%/*}/scan"; fi
    done
}

# members PREFIX: how many devices is_sound saw with such a name.
members() { grep -o "${1}[0-9]" /tmp/pools | sort -u | wc -l; }

start() {
    tierline serve --cores 0 --memory-cache 8MiB --nvme 127.0.0.1:4420 >>/tmp/log 2>&1 &
    daemon=$!
    await is_ready
}

stop() {
    kill "$daemon"
    wait "$daemon"
}

# map NAME SERIAL
map() {
    table="0 $(blockdev --getsz $(paths "$2" | head -n 1)) multipath 0 0 1 1 round-robin 0 2 1 $(paths "$2" | sed 's/$/ 1/' | xargs)"
    dmsetup create "$1" --uuid "mpath-$2" --table "$table"
}

bench() { tierline bench --nqn $nqn --span 4MiB --block-size 16KiB --depth 8 "$@" >/dev/null; }

# statistic DEV FIELD: from the kernel's Documentation/block/stat.rst.
statistic() { awk -v field="$2" '{ print $field }' "/sys/block/${1#/dev/}/stat"; }

await has_disks
start
tierline pool create tank --raid raid5 --hdd $(for disk in 1 2 3; do paths dual$disk | head -n 1; done) >/dev/null
tierline volume create tank/vol --size 64MiB >/dev/null
tierline export create tank/vol --any-host >/dev/null
bench --prefill --requests 1

all_refuse "are the same disk" $(paths dual4)
for command in "pool open" check doctor; do refuses "are the same disk" $command $(paths dual4); done
refuses "twice\|same disk" shared-ssd create flash $(paths dual4)
refuses "a device of the open pool" spare add tank --force "$(paths dual1 | tail -n 1)"
tierline doctor | grep "^ok *$(paths dual1 | tail -n 1) .*in the pool tank" >&2
cmp -n 1048576 "$(paths dual4 | head -n 1)" /dev/zero
say "no command took two paths to one disk"

all_refuse "appears on the other" /dev/vda /dev/vdb
refuses "appears on the other" shared-ssd create flash /dev/vda /dev/vdb
cmp -n 1048576 /dev/vda /dev/zero
say "nor two paths to a disk without a WWID"

refuses "gives all one WWID" pool create bays --hdd $(paths bridge)
for bay in $(paths bridge); do echo "$bay" | dd of="$bay" conv=fsync; done
tierline pool create bays --hdd $(paths bridge) >/dev/null
say "told two disks with one WWID apart"

stop
for disk in 1 2 3 4; do map mpath$disk dual$disk; done
start
is_sound
[ "$(members /dev/mapper/mpath)" = 3 ]
say "a pool on single paths opened under multipath"

all_refuse "are the same disk" /dev/mapper/mpath4 "$(paths dual4 | head -n 1)"
refuses "name the multipath device" spare add tank "$(paths dual4 | head -n 1)"
refuses "name the multipath device" doctor "$(paths dual4 | tail -n 1)"
tierline spare add tank /dev/mapper/mpath4 >/dev/null
say "no command took a path that multipath holds"

stop
for disk in 1 2 3 4; do dmsetup rename mpath$disk shelf$disk; done
start
is_sound
[ "$(members /dev/mapper/shelf)" = 4 ]
say "the pool opened after its multipath devices were renamed"

until [ -e /tmp/enough ]; do bench --read-percent 50 --seconds 3 || exit; done &
load=$!
victim=$(paths dual1 | head -n 1)
writes=$(statistic "$victim" 5)
is_loaded() { [ "$(statistic "$victim" 5)" -gt $((writes + 50)) ]; }
await is_loaded
for path in "$victim" $(paths dual2 | tail -n 1) $(paths dual3 | head -n 1); do
    echo offline >"/sys/block/${path#/dev/}/device/state"
done
has_lost_paths() { [ "$(dmsetup status | grep -c ' F ')" = 3 ]; }
await has_lost_paths
touch /tmp/enough
wait $load
tierline pool scrub tank --wait >/dev/null
is_sound
say "lost a path to each disk under verified load, at no cost"

stop
dmsetup remove_all
for state in /sys/block/sd*/device/state; do echo running >"$state"; done
start
is_sound
bench --pattern sequential --requests 256
say "the pool opened on two free paths to each disk"

bench --read-percent 50 --seconds 10 &
load=$!
sleep 2
unplug dual
sleep 5
plug
wait $load
tierline pool scrub tank --wait >/dev/null
is_whole
if has_event device.failed; then false; fi
say "unplugged every disk under verified load and plugged it in again, at no cost"

unplug dual1
bench --read-percent 50 --seconds 1
await has_event device.failed
plug
await has_event device.rejoining
await is_whole
bench --pattern sequential --requests 256
say "a disk that had been unplugged and failed came back by itself"

ssd=$(paths sata)
cache_type=$(echo "/sys/block/${ssd#/dev/}"/device/scsi_disk/*/cache_type)
echo "write through" >"$cache_type"
grep -q "write through" "/sys/block/${ssd#/dev/}/queue/write_cache"
tierline pool create fast --hdd /dev/vda --cache "$ssd" >/dev/null
tierline volume create fast/vol --size 64MiB >/dev/null
tierline export create fast/vol --any-host >/dev/null
nqn=nqn.2026-12.io.tierline:fast:vol
# Only space that has been used and freed is trimmed.
bench --read-percent 0 --requests 400
bench --erase --requests 1
is_trimmed() { [ "$(statistic "$ssd" 12)" -gt 0 ]; }
await is_trimmed
say "trimmed a SATA SSD"

echo "write back" >"$cache_type"
flushes=$(statistic "$ssd" 16)
tierline bench --nqn $nqn --read-percent 0 --depth 1 --requests 200 >/dev/null
[ "$(statistic "$ssd" 16)" -ge $((flushes + 200)) ]
stop
say "flushed each write once the SSD's write cache was turned on"

# shellcheck shell=sh disable=SC2154
# Sourced by guest-init.sh: Linux's NVMe/TCP host, and nvme-cli.
echo nqn.2026-12.io.tierline:guest >/etc/nvme/hostnqn
cat /proc/sys/kernel/random/uuid >/etc/nvme/hostid
disk=/dev/nvme0n1
digests="--hdr-digest --data-digest"

# connect PORT [FLAG...]
connect() {
    # shellcheck disable=SC2086
    nvme connect -t tcp -a 10.0.2.2 --nqn "$nqn" $digests --reconnect-delay 1 --keep-alive-tmo 5 -s "$@"
    until [ -b $disk ]; do sleep 0.1; done
}
reconnections() { dmesg | grep -c 'Successfully reconnected' || true; }

# shellcheck disable=SC2086
nvme discover -t tcp -a 10.0.2.2 -s "$nvme_port" $digests >/tmp/discovery
[ "$(awk '$1 == "subnqn:" && $2 !~ /discovery$/ { print $2 }' /tmp/discovery | xargs)" = "$nqn $nqn" ]
# Anything else has `connect-all` ask for TLS.
[ "$nvme_target" = spdk ] || grep -q 'treq: *not specified' /tmp/discovery
say "discovered its own export on both listeners, and no other"

connect "$nvme_port"
[ "$(cat /sys/block/nvme0n1/uuid)" = "$uuid" ]
[ "$(cat /sys/block/nvme0n1/size)" = 2097152 ]
[ "$(cat /sys/block/nvme0n1/queue/logical_block_size)" = 512 ]
# Linux takes the physical size for what a power cut cannot tear.
[ "$(cat /sys/block/nvme0n1/queue/physical_block_size)" = 512 ]
[ "$(cat /sys/class/nvme/nvme0/queue_count)" = 3 ]
for page in id-ctrl id-ns smart-log fw-log error-log effects-log changed-ns-list-log resv-notif-log; do
    nvme $page /dev/nvme0n1 >/dev/null
done
dd if=/tmp/data of=$disk bs=1536 count=8 seek=1 oflag=direct
nvme write-zeroes $disk --start-block 3 --block-count 23
nvme flush $disk
cmp -n 65536 $disk /dev/zero
nvme compare $disk --data /dev/zero --data-size 512 --force
refused nvme compare $disk --data /tmp/data --data-size 512 --force
dd if=/tmp/data of=$disk bs=131072 count=1 oflag=direct
nvme copy $disk --sdlba 4096 --slbs 0,128 --blocks 127,127
dd if=$disk bs=131072 count=1 skip=16 iflag=direct | cmp -n 131072 - /tmp/data

nvme resv-register $disk -n 1 --nrkey 0xa --cptpl 3
nvme resv-acquire $disk -n 1 --crkey 0xa --rtype 3
fill $disk
ride_out reconnections "a kill -9"
# read_blocks FIRST LAST: reads scattered blocks of a file, past the guest's own cache.
read_blocks() {
    for index in $(seq "$1" "$2"); do
        dd if="$folder/big2" of=/dev/null bs=4k count=1 skip=$((index * 2477 % 6144)) iflag=direct
    done
}
# The first 75 warm the cache. Each later hundred has those, and 25 that are new.
read_blocks 1 75
read_blocks 1 100
ride_out reconnections "a takeover"
read_blocks 1 75
read_blocks 101 125
say "read again after the takeover"
trim_and_unmount
nvme disconnect --nqn "$nqn"
connect "$nvme_port"
check $disk

second_host=/dev/nvme1
overwrite() { nvme write-zeroes $second_host -n 1 --start-block 2097151; }
# nvme-cli refuses a second connection to one address, even as another host.
second="hostnqn=nqn.2026-12.io.tierline:second,hostid=$(cat /proc/sys/kernel/random/uuid)"
echo "transport=tcp,traddr=10.0.2.2,trsvcid=$nvme_port,nqn=$nqn,$second" >/dev/nvme-fabrics
until [ -d /sys/block/nvme0c1n1 ]; do sleep 0.1; done
refused overwrite
nvme resv-register $second_host -n 1 --nrkey 0xb
overwrite
nvme resv-acquire /dev/nvme0 -n 1 --crkey 0xa --prkey 0xb --rtype 3 --racqa 2
refused overwrite
nvme resv-report $second_host -n 1 --eds --numd 63 | grep -q 'rkey *: a$'
nvme resv-release /dev/nvme0 -n 1 --crkey 0xa --rrela 1
overwrite
nvme disconnect --device nvme1
say "kept its reservation, and fenced a second host"

until [ "$(cat /sys/block/nvme0n1/size)" = 4194304 ] && [ -b /dev/nvme0n2 ]; do sleep 0.1; done
dd if=/tmp/data of=$disk bs=4k count=1 seek=524287 oflag=direct
say "saw the volume grow, and another arrive"
check_clone /dev/nvme0n2

# Longer than the keep-alive timeout, which must not cause another reconnect.
sleep 7
[ "$(reconnections)" = 2 ]
nvme reset /dev/nvme0
connect "$nvme_port2"
dd if=/tmp/data of=$disk bs=64k oflag=direct &
nvme disconnect --device nvme0
wait $!
dd if=$disk bs=1M count=24 iflag=direct | cmp /tmp/data
nvme disconnect --nqn "$nqn"
say "survived a reset, and the loss of one of two paths"

#!/usr/bin/env bash
# tierline under Linux's NVMe/TCP and iSCSI hosts, in a guest.
# shellcheck source=tests/daemon.sh
source "$(dirname "$0")/../daemon.sh"
# shellcheck source=tests/interop/guest.sh
source "$(dirname "$0")/guest.sh"

lacking=$(guest_lacks)
[[ -z $lacking ]] || { echo "skipped: the Linux guest needs $lacking" && exit 0; }

start_daemon --memory-cache 8MiB
tierline pool create tank --hdd "$(sparse hdd 8G)" --cache "$(sparse ssd 256M)" >/dev/null
tierline pool create old --hdd "$(sparse old-hdd 2G)" --cache "$(sparse old-ssd 64M)" >/dev/null
uuid=$(tierline volume create old/nvme --size 1GiB --json | field uuid)
for volume in old/iscsi tank/private; do tierline volume create $volume --size 1GiB >/dev/null; done
echo the-target-secret >"$work/target.secret"
{
    tierline export create old/nvme --nqn "$nqn" --host nqn.2026-12.io.tierline:{guest,second}
    tierline export create old/iscsi --iqn "$iqn" --host iqn.2026-12.io.tierline:{guest,second} \
        --secret-file - --target-secret-file "$work/target.secret" <<<the-host-secret
    tierline export create tank/private --host {nqn,iqn}.2026-12.io.tierline:other
} >/dev/null

await_both() { await_guest "nvme: $1" && await_guest "iscsi: $1"; }

# hit_percent SKIPPED: of the NVMe host's reads since the daemon started, but for some first ones that missed.
hit_percent() {
    curl -sf "http://$http/metrics" | awk -v skipped="$1" '/^tierline_volume_read_ops_total.*volume="nvme"/ && !/unwritten/ {
        all += $2; if (!/source="disk"/) hits += $2
    } END { printf "%.1f", 100 * hits / (all - skipped) }'
}

used_bytes() {
    curl -sf "http://$http/metrics" | awk '/^tierline_volume_used_bytes.*volume="(nvme|iscsi)"/ { all += $2 } END { print all }'
}

# Moves the pool to a second daemon, and then the first one's addresses.
take_over() {
    local first=$daemon from=("$nvme" "$nvme2" "$iscsi") to index
    helpers+=("$first")
    tierline pool release tank >/dev/null
    nvme='' nvme2='' iscsi='' TIERLINE_STATE_DIR=$work/second
    start_daemon --memory-cache 8MiB
    tierline pool open "$work/hdd" "$work/ssd" >/dev/null
    # The hosts try the first daemon meanwhile, and must not give up.
    sleep 3
    kill "$first"
    wait "$first"
    to=("$nvme" "$nvme2" "$iscsi")
    for index in 0 1 2; do
        socat "TCP-LISTEN:${from[index]#*:},bind=127.0.0.1,reuseaddr,fork,nodelay" "TCP:${to[index]},nodelay" \
            2>>"$work/socat.log" &
        helpers+=($!)
    done
}

echo "Linux $(guest_kernel):"
start_guest "nqn=$nqn" "iqn=$iqn" "nvme_port=${nvme#*:}" "nvme_port2=${nvme2#*:}" "iscsi_port=${iscsi#*:}" "uuid=$uuid" "nvme_target=${target_flags[1]:-tierline}"
await_both "discovered its own export"
await_guest "iscsi: logged in with mutual CHAP and digests"
await_both "is writing, for a kill -9"
tierline volume move old/nvme old/iscsi --to tank --wait >/dev/null
tierline pool destroy old --yes >/dev/null
tierline snapshot create tank/{nvme,iscsi}@busy >/dev/null
for protocol in nvme iscsi; do tierline volume clone tank/$protocol@busy tank/$protocol-more >/dev/null; done
echo "  both volumes were moved to another pool, and then cloned, under that load"
used=$(used_bytes)
kill_daemon
start_daemon --memory-cache 8MiB
await_both "rode out a kill -9"
await_both "is writing, for a takeover"
before=$(hit_percent 75)
take_over
await_both "rode out a takeover"
await_guest "nvme: read again after the takeover"
after=$(hit_percent 0)
echo "  nvme: hit $before% before the takeover, and $after% after"
holds "$before > 50 && $after >= $before - 2" || fail "the takeover cooled the cache"
await_both "trimmed"
(($(used_bytes) < used - (80 << 20))) || fail "trimming 96 MiB of files freed too little"
await_both "reconnected and passed fsck"
await_both "kept its reservation, and fenced a second host"
for protocol in nvme iscsi; do
    tierline volume resize tank/$protocol --size 2GiB >/dev/null
    tierline export add-volume tank/$protocol tank/$protocol-more >/dev/null
done
await_both "saw the volume grow, and another arrive"
await_both "mounted the clone, which passed fsck"
await_guest "nvme: survived a reset, and the loss of one of two paths"
wait "$guest"
stop_daemon

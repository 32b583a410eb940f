#!/usr/bin/env bash
# tierline under QEMU's iSCSI driver and SPDK's NVMe host.
# shellcheck source=tests/daemon.sh
source "$(dirname "$0")/../daemon.sh"

start_daemon --memory-cache 8MiB
export_volume 96MiB --hdd "$(sparse hdd 1G)" --cache "$(sparse ssd 64M)"

if needs qemu-img; then
    image=$(sparse image 96M)
    for start in 0 30 71; do dd if=/dev/urandom of="$image" bs=1000000 seek=$start count=20 conv=notrunc status=none; done
    # So that the image's holes have something to erase.
    bench --prefill --requests 1 >/dev/null
    qemu-img convert -n -f raw -O raw "$image" "iscsi://$iscsi/$iqn/0"
    qemu-img compare -q -f raw -F raw "$image" "iscsi://$iscsi/$iqn/0" || fail "the copy differs"
    echo "QEMU's iSCSI driver: copied an image in, and compares it equal"
fi

if needs spdk_nvme_perf nvme; then
    host=nqn.2026-12.io.tierline:spdk
    (umask 077 && for key in host:1 target:3 wrong:0; do nvme gen-dhchap-key -m "${key#*:}" -n $host | tr -d '\n' >"$work/${key%:*}.key"; done)
    tierline export add-host tank/vol $host --restrict --secret-file "$work/host.key" --target-secret-file "$work/target.key" >/dev/null
    log_in() {
        spdk_nvme_perf --no-huge -s 512 -q 4 -o 4096 -w randrw -M 50 -t 1 "$@" \
            -r "trtype:TCP adrfam:IPv4 traddr:127.0.0.1 trsvcid:${nvme#*:} subnqn:$nqn hostnqn:$host" >"$work/perf.log" 2>&1 &&
            awk '$1 == "Total" && $3 > 0 { found = 1 } END { exit !found }' "$work/perf.log"
    }
    log_in --dhchap-key "$work/host.key" --dhchap-ctrlr-key "$work/target.key" || fail "SPDK's host cannot log in"
    ! log_in --dhchap-key "$work/wrong.key" || fail "a wrong key was accepted"
    ! log_in --dhchap-key "$work/host.key" --dhchap-ctrlr-key "$work/wrong.key" || fail "we proved a key that we lack"
    ! log_in || fail "a host without a key was accepted"
    ! grep -qF "$(cut -d: -f3 "$work/host.key")" "$work/daemon.log" || fail "a key is in the log"
    echo "SPDK's NVMe host: logged in with mutual DH-HMAC-CHAP, and not with a wrong key or none"

    if ((${#target_flags[@]} > 0)); then
        echo "skipped: TLS, as SPDK's NVMe target gets no TLS keys"
    else
        (umask 077 && tierline generate tls-key >"$work/short.psk" && tierline generate tls-key >"$work/wrong.psk" &&
            tierline generate tls-key --sha384 >"$work/long.psk")
        tierline export remove-host tank/vol $host >/dev/null
        tierline export add-host tank/vol $host --tls-key-file "$work/short.psk" >/dev/null
        tierline export set tank/vol --tls required >/dev/null
        over_tls() { log_in -S ssl --psk-path "$work/$1.psk" "${@:2}"; }
        over_tls short || fail "SPDK's host cannot connect over TLS"
        ! over_tls wrong || fail "a wrong TLS key was accepted"
        grep -q "its TLS key is wrong" "$work/daemon.log" || fail "the log does not say that a TLS key was wrong"
        ! log_in || fail "a host without TLS was accepted"
        grep -q "the export requires TLS" "$work/daemon.log" || fail "the log does not say that TLS was missing"
        tierline export add-host tank/vol $host --tls-key-file "$work/long.psk" --secret-file "$work/host.key" >/dev/null
        over_tls long --dhchap-key "$work/host.key" -o 262144 -H -I || fail "SPDK's host cannot connect with SHA-384 and DH-HMAC-CHAP"
        echo "SPDK's NVMe host: connected over TLS with both suites, and not with a wrong key or without TLS"
    fi
fi

stop_daemon

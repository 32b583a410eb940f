#!/usr/bin/env bash
# tierline against SPDK's iSCSI target on a plain malloc bdev, under libiscsi's iscsi-perf.
# shellcheck source=perf/peer.sh
source "$(dirname "$0")/peer.sh"
needs iscsi-perf iscsi_tgt || exit 0

measure() {
    taskset -c "${cores[1]}" iscsi-perf -r -m 64 -b 8 -t "$seconds" "iscsi://127.0.0.1:${ports[$1]}/$iqn/0" >"$work/perf.log" 2>&1 || fail "iscsi-perf failed"
    grep -q '^finished' "$work/perf.log" || fail "there were I/O errors"
    tr '\r' '\n' <"$work/perf.log" | awk '/^iops average/ && $3 > 0 { print $3; found = 1 } END { exit !found }' || fail "no I/O was done"
}

volume_mib=256
start_ours iscsi $volume_mib 1024
# iscsi-perf only reads. Twenty random overwrites of each block, on average, make the whole volume dirty data.
bench --read-percent 0 --depth 64 --requests $((20 * volume_mib * 256)) --no-verify >/dev/null
start_peer plain iscsi_tgt <<JSON
{"subsystems": [
  {"subsystem": "bdev", "config": [$(malloc_bdev disk $volume_mib)]},
  {"subsystem": "iscsi", "config": [
    {"method": "iscsi_create_initiator_group", "params": {"tag": 1, "initiators": ["ANY"], "netmasks": ["127.0.0.1/32"]}},
    {"method": "iscsi_create_portal_group", "params": {"tag": 1, "portals": [{"host": "127.0.0.1", "port": "PORT"}]}},
    {"method": "iscsi_create_target_node", "params": {"name": "$iqn", "alias_name": "peer", "queue_depth": 64, "disable_chap": true,
      "pg_ig_maps": [{"pg_tag": 1, "ig_tag": 1}], "luns": [{"bdev_name": "disk", "lun_id": 0}]}}]}]}
JSON
before=$(tierline pool list --json)
alternate "tierline plain"
echo "iSCSI randread: $(figure tierline) IOPS, $(share read_ops_replaced read_ops "$before")% in the cache; $(ratio plain) of SPDK's $(figure plain)"
stop_all

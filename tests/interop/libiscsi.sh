#!/usr/bin/env bash
# libiscsi's conformance suite, over two portals of the active node of a pair. docs/testing.md explains its skips.
# shellcheck source=tests/daemon.sh
source "$(dirname "$0")/../daemon.sh"
needs iscsi-test-cu || exit 0

passes_wanted=195
# SPDK's own NVMe target cannot be in a pair.
pair_flags=(--failover-node 2)
((${#target_flags[@]} == 0)) || pair_flags=()
start_daemon --memory-cache 8MiB --iscsi 127.0.0.2:0 "${pair_flags[@]}"
export_volume 256MiB --hdd malloc:512MiB --cache malloc:128MiB
other_portal=$(tierline status --json | grep -o '127.0.0.2:[0-9]*')
stdbuf -oL iscsi-test-cu --dataloss --test SCSI,iSCSI "iscsi://"{"$iscsi","$other_portal"}"/$iqn/0" >"$work/suite.log" 2>&1 || true

# The suite calls a skip a pass, and prints a note for it.
awk '
    /^Suite: / { suite = $2 }
    /^  Test: / { name = suite "." $2; outcome = "passed" }
    name && /\[SKIPPED\]/ { outcome = "skipped" }
    name && /(^|\.\.\.)FAILED/ { print "failed", name; name = "" }
    name && /(^|\.\.\.)passed/ { print outcome, name; name = "" }' "$work/suite.log" >"$work/outcomes"
count() { grep -c "^$1" "$work/outcomes" || true; }
echo "iscsi-test-cu: $(count passed) passed, $(count skipped) skipped, $(count failed) failed"
echo "  skipped in: $(sed -n 's/^skipped \([^.]*\).*/\1/p' "$work/outcomes" | uniq -c | xargs)"
! grep ^failed "$work/outcomes" || fail "a test failed"
(($(count '') == $(iscsi-test-cu --list | grep -cE '^i?SCSI\.[^.]+\.'))) || fail "the suite did not finish"
(($(count passed) >= passes_wanted)) || fail "fewer than $passes_wanted passed"
stop_daemon

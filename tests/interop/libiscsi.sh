#!/usr/bin/env bash
# libiscsi's conformance suite, over two paths. docs/testing.md explains its skips.
# shellcheck source=tests/daemon.sh
source "$(dirname "$0")/../daemon.sh"
needs iscsi-test-cu || exit 0

passes_wanted=195
start_daemon --memory-cache 8MiB
tierline pool create tank --hdd malloc:768MiB --cache malloc:128MiB >/dev/null

# outcomes VOLUME FLAG TESTS: prints "passed", "skipped" or "failed", and the name, for each test.
# The suite calls a skip a pass, and prints a note for it.
outcomes() {
    local url=iscsi://$iscsi/${iqn%:*}:$1/0
    { stdbuf -oL iscsi-test-cu --dataloss --test "$2" "$url" "$url" 2>&1 || true; } | tee -a "${SUITE_LOG:-$work/suite.txt}" | awk '
        /^Suite: / { suite = $2 }
        /^  Test: / { name = suite "." $2; outcome = "passed" }
        name && /\[SKIPPED\]/ { outcome = "skipped" }
        name && /(^|\.\.\.)FAILED/ { print "failed", name; name = "" }
        name && /(^|\.\.\.)passed/ { print outcome, name; name = "" }'
}

for sector in 512 4096; do
    tierline volume create tank/$sector --size 256MiB --sector-size $sector >/dev/null
    tierline export create tank/$sector --any-host >/dev/null
    outcomes $sector SCSI,iSCSI >"$work/outcomes"
    count() { grep -c "^$1" "$work/outcomes" || true; }
    echo "iscsi-test-cu, $sector-byte sectors: $(count passed) passed, $(count skipped) skipped, $(count failed) failed"
    grep -v ^passed "$work/outcomes" | xargs
done
stop_daemon

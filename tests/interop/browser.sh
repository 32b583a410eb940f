#!/usr/bin/env bash
# The dashboard in Chromium. SCREENSHOTS names a folder for pictures of each page.
# shellcheck source=tests/daemon.sh
source "$(dirname "$0")/../daemon.sh"

needs chromium node || exit 0
# SPDK's own target cannot stand by.
target_flags=()
start_daemon --memory-cache 8MiB --peer 127.0.0.1:0 --failover-node 1
for name in hdd{1..4} 'disk <img src=x onerror=alert(1)>' flash{1,2} shared; do sparse "$name" 2G >/dev/null; done
for name in ssd{1,2}; do sparse "$name" 256M >/dev/null; done
TIERLINE=$binary DEVICES=$work CHROMIUM=$(command -v chromium) node --test-reporter=spec "$(dirname "$0")/browser.js"
stop_daemon

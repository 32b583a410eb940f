#!/usr/bin/env bash
# A real Prometheus scrapes a loaded daemon, with the rules and the Grafana dashboard's queries from config/.
# shellcheck source=tests/daemon.sh
source "$(dirname "$0")/../daemon.sh"

needs prometheus promtool curl jq || exit 0
here=$(dirname "$0")
config=$here/../../config

promtool check config "$config/prometheus/prometheus.yml" >/dev/null
promtool test rules "$here/alerts.yml" >"$work/promtool.log" 2>&1 || fail "an alert does not fire as it should"
alerts=$(sed -n 's/.*- alert: //p' "$config/prometheus/alerts.yml")
[[ $alerts == "$(sed -n 's/^ *- alertname: //p' "$here/alerts.yml")" ]] || fail "an alert has no test"
echo "promtool test rules: each of $(wc -l <<<"$alerts") alerts fires"

# One pool has tiers and an SSD cache. The other has the node's cache, and a remote cache of the first one's volume.
start_daemon --memory-cache 0 --peer 127.0.0.1:0
export_volume 64MiB --hdd malloc:200MiB malloc:200MiB --cache malloc:48MiB malloc:48MiB
tierline pool grow tank --tier flash --raid mirror --hdd malloc:64MiB malloc:64MiB >/dev/null
tierline pool scrub tank --wait >/dev/null
tierline snapshot create tank/vol@now >/dev/null
tierline node-cache add "$(sparse ssd 64M)" >/dev/null
tierline pool create plain --hdd malloc:256MiB >/dev/null
tierline peer invite tank/vol | tierline peer join home - >/dev/null
tierline volume create plain/far --origin home:tank/vol >/dev/null
tierline export create plain/far --any-host >/dev/null
bench --prefill --requests 1 >/dev/null

cp "$config"/prometheus/* "$work"
sed -i "s/15s/1s\n  evaluation_interval: 1s/; s/127.0.0.1:9420/$http/" "$work/prometheus.yml"
address=127.0.0.1:${PROMETHEUS_PORT:-19090}
prometheus --config.file "$work/prometheus.yml" --storage.tsdb.path "$work/series" --web.listen-address "$address" 2>"$work/prometheus.log" &
helpers+=($!)

# has_data QUERY
has_data() {
    curl --silent --noproxy '*' "http://$address/api/v1/query" --data-urlencode "query=$1" |
        jq --slurp --exit-status 'any(.[].data.result[]?; .value[1] != "NaN")' >/dev/null
}
# shellcheck disable=SC2016 # they are Grafana's variables
{
    jq -r '.. | .expr? // empty' "$config/grafana/tierline.json"
    jq -r '.templating.list[].query | capture("label_values\\((?<series>.*), (?<label>\\w+)\\)") |
        "count by (\(.label)) (\(.series))"' "$config/grafana/tierline.json"
} | sed 's/$__rate_interval/1m/g; s/$instance\|$pool/.*/g' >"$work/queries"
queries=$(wc -l <"$work/queries")
sed -n 's/.*- record: //p' "$config/prometheus/harvest.yml" | tee "$work/rules" >>"$work/queries"
# An alert's test makes up its series, so this shows that they exist. The daemon's tests raise the problems.
grep -o 'tierline_[a-z_]*' "$config/prometheus/alerts.yml" | sort -u | grep -v _problem_info >>"$work/queries"

for _ in {1..20}; do
    bench --read-percent 70 --seconds 2 --no-verify >/dev/null
    tierline bench --nvme "$nvme" --nqn "${nqn%tank:vol}plain:far" --seconds 2 --no-verify >/dev/null
    while read -r query; do has_data "$query" || echo "$query"; done <"$work/queries" >"$work/empty"
    mv "$work/empty" "$work/queries"
    [[ -s $work/queries ]] || break
done
[[ ! -s $work/queries ]] || fail "these return no data: $(<"$work/queries")"
! has_data 'ALERTS{severity="critical"}' || fail "a critical alert fires on a sound node"
tierline device fail tank malloc:200MiB >/dev/null
for ((tries = 60; ; tries--)); do
    ! has_data 'ALERTS{alertname="TierlinePoolDegraded"}' || break
    ((tries > 0)) || fail "a failed disk raises no alert"
    sleep 0.5
done
curl --silent --show-error --fail --noproxy '*' "http://$http/metrics" | promtool check metrics
echo "Prometheus: $queries of Grafana's queries and $(wc -l <"$work/rules") recording rules return data, and a failed disk raises an alert"
stop_daemon

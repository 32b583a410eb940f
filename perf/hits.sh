#!/usr/bin/env bash
# Each algorithm's hits on real traces, beside published ones. The second argument is the folder that has them.
# shellcheck source=tests/daemon.sh
source "$(dirname "$0")/../tests/daemon.sh"
peers=$2/peer-hit-ratios.csv
[[ -r $peers ]] || { echo "skipped: there is no $peers" && exit 0; }

tail -n +2 "$peers" | while IFS=, read -r trace _ _ blocks others; do
    printf '%s,%s,%s' "$trace" "$blocks" "$others"
    for algorithm in lru temperature promotion adaptive; do
        tierline simulate "$2/$trace.csv.zst" --eviction-only --algorithm $algorithm --cache-size $((4 * blocks))KiB --json >"$work/report"
        printf ',%s' "$(field hit_percent <"$work/report" | sed -n 1p)"
    done
    echo
done >"$work/rows"

# The columns are trace, blocks, seven peers (LRU second and S3-FIFO fifth), Belady, and our four.
awk -F, '
function row(name, size, value, rows,   i) {
    printf "| %s | %s |", name, size
    for (i = 1; i <= 7; i++) printf " %.1f |", value[i] / rows
    print ""
}
function check(holds, message) { if (!holds) { print "FAILED: " message >"/dev/stderr"; failed = 1 } }
BEGIN { print "| trace | blocks | `adaptive` | `promotion` | `temperature` | LRU | S3-FIFO | best peer | Belady |" }
{
    best = 0
    for (i = 3; i <= 9; i++) if ($i > best) best = $i
    split($14 " " $13 " " $12 " " $11 " " $7 " " best " " $10, value, " ")
    for (i in value) sum[i] += value[i]
    row($1, $2, value, 1)
    check(($11 - $4) ^ 2 <= 0.05 ^ 2, "lru differs from the published figure, " $4)
    check($14 >= best - 2, "adaptive is over 2 points below the best peer")
}
END {
    row("mean", "", sum, NR)
    check(sum[1] / NR >= 40.3, "adaptive averages under 40.3%")
    exit failed
}' "$work/rows"

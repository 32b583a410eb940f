#!/usr/bin/env bash
# The disk table: random I/O and streams on disks that are as slow as real ones. docs/performance.md gives the method.
# The second argument is the source of a FUSE filesystem whose files behave like disks, and the third a folder of traces.
here=$(dirname "$0")
# shellcheck source=tests/daemon.sh
source "$here/../tests/daemon.sh"
# shellcheck source=tests/slowdisks.sh
source "$here/../tests/slowdisks.sh"
# shellcheck source=tests/interop/guest.sh
source "$here/../tests/interop/guest.sh"
# shellcheck source=perf/disks/loads.sh
source "$here/disks/loads.sh"
# shellcheck source=perf/disks/tierline.sh
source "$here/disks/tierline.sh"
# shellcheck source=perf/disks/peers.sh
source "$here/disks/peers.sh"

rounds=${ROUNDS:-9}
traces=${3:-}
read -ra systems <<<"${SYSTEMS:-2 64 bcache zfs}"

wants() { [[ " ${PARTS:-streams several convert database fairness random full maps plain} " == *" $1 "* ]]; }
name_of() { [[ $1 == [0-9]* ]] && echo "tierline, $1 shards" || echo "$1"; }

# record TITLE FIGURES
record() {
    echo "$(name_of "$system"): $1: $2"
    printf '%s\t%s\t%s\n' "$1" "$(name_of "$system")" "$2" >>"$work/figures"
}

for system in "${systems[@]}"; do
    scale=$([[ $system == 64 ]] && echo "${SCALE:-8}" || echo 1)
    # The HDDs take this many times as long, and the figures are scaled back, so that the CPU plays little part.
    slow=${SLOW:-$([[ $system == [0-9]* ]] && echo 2 || echo 4)}
    # A round ends as its queue drains, which costs a shorter one too much.
    seconds=${ROUND_SECONDS:-$((2 * slow))}
    needed_mib=$((4200 * scale))
    if ((needed_mib > $(awk '/^MemAvailable/ { print int($2 / 1024) }' /proc/meminfo))); then
        echo "skipped: $(name_of "$system") needs $needed_mib MiB of memory; SCALE=5 makes its disks smaller"
        continue
    fi
    mount_slow_disks "${2:-}" hdd{0..5}:$((600 * scale)) ssd{0,1}:$((128 * scale))
    if [[ $system == [0-9]* ]]; then shards=$system measure_tierline; else measure_peer "$system"; fi
    unmount_slow_disks
done

[[ -e $work/figures ]] || exit 0
echo
echo "Random rows give the rate and the longest wait, and streams a share of four disks. Last is how busy the HDDs were."
awk -F '\t' '
    !($1 in has_row) { has_row[$1]; rows[++row_count] = $1 }
    !($2 in has_column) { has_column[$2]; columns[++column_count] = $2; cell["", $2] = $2 }
    { cell[$1, $2] = $3 }
    END {
        for (r = 0; r <= row_count; r++) {
            printf "%-56s", rows[r]
            for (c = 1; c <= column_count; c++) printf "  %-24s", cell[rows[r], columns[c]]
            print ""
        }
    }' "$work/figures"

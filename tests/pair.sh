# shellcheck shell=bash
# Sourced after daemon.sh, by the scripts that drive two daemons.
# shellcheck disable=SC2154 # $work is from daemon.sh

declare -A daemons nvmes iscsis binaries

# start_node NAME [FLAG...]: sets ${daemons[NAME]}, ${nvmes[NAME]} and ${iscsis[NAME]}. It runs ${binaries[NAME]}, if that is set.
start_node() {
    # shellcheck disable=SC2034 # for start_daemon
    local nvme=${nvmes[$1]:-} nvme2='' iscsi=${iscsis[$1]:-} binary=${binaries[$1]:-$binary} daemon
    TIERLINE_STATE_DIR=$work/$1 start_daemon "${@:2}"
    # shellcheck disable=SC2034 # for the caller
    daemons[$1]=$daemon nvmes[$1]=$nvme iscsis[$1]=$iscsi
    helpers+=("$daemon")
}

# on NAME WORD...: a command for that node.
on() { TIERLINE_STATE_DIR=$work/$1 "${binaries[$1]:-$binary}" "${@:2}"; }

# disk_of NAME POOL:VOLUME: for QEMU's tools.
disk_of() { echo "iscsi://${iscsis[$1]}/iqn.2026-12.io.tierline:$2/0"; }

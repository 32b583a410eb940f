#!/usr/bin/env bash
# A pair under Pacemaker and Corosync, with Linux in a guest as its host. Each node is a set of namespaces, with loop devices of its own
# onto the same files. FAILOVERS times, the active node is killed, frozen and thawed, or cut off. Some are followed by a giveback.
PATH=$PATH:/usr/sbin:/sbin
if ((EUID != 0)); then
    echo "skipped: the pair needs root, for namespaces and loop devices" && exit 0
elif [[ -z ${HAS_OWN_NETWORK:-} ]]; then
    HAS_OWN_NETWORK=1 exec unshare --net "$0" "$@"
fi
# shellcheck source=tests/daemon.sh
source "$(dirname "$0")/../daemon.sh"
# shellcheck source=tests/interop/guest.sh
source "$(dirname "$0")/guest.sh"
project=$(realpath "$(dirname "$0")/../..")
failovers=${FAILOVERS:-21}

guest_programs+=(sg_inq sg_vpd sg_rtpg multipathd dmsetup udevadm)
guest_modules+=(scsi_dh_alua dm-multipath dm-service-time)
guest_files=(/lib/multipath/lib{checktur,prioalua,priosysfs,prioconst}.so /lib/udev/scsi_id /lib/udev/rules.d/{55-dm,95-dm-notify}.rules
    /lib/x86_64-linux-gnu/libgcc_s.so.1 "$project/config/multipath/tierline.conf")
guest_init='guest-pacemaker.sh' guest_seconds=$((300 + 120 * failovers))
lacking=$(guest_lacks)
if [[ -n $lacking ]] || ! needs pacemakerd corosync crm fence_dummy losetup jq; then
    [[ -z ${CI:-} ]] || fail "the pair lacks a program $lacking"
    echo "skipped: the pair lacks a program $lacking" && exit 0
fi

# By node: its first process, and its disks.
inits=() disks=()
power_off() {
    ip link delete "port$1"
    kill -9 "${inits[$1]}"
    while [[ -d /proc/${inits[$1]} ]]; do sleep 0.05; done
    unset "inits[$1]"
}

# shellcheck disable=SC2317 # it is a trap
tear_down() {
    local status=$? node
    for node in "${!inits[@]}"; do
        ((status == 0)) || inside "$node" grep -E 'error|warning' /var/log/pacemaker/pacemaker.log | tail -n 12 >&2 || true
        power_off "$node" || true
    done
    echo "${disks[*]}" | xargs -r losetup -d
    clean_up $status
    exit $status
}
trap tear_down EXIT

power_on() {
    CORE=${cores[$1 % ${#cores[@]}]} unshare --net --mount --uts --ipc --pid --fork --mount-proc \
        "$project/tests/interop/pacemaker-node.sh" "$binary" "$work" "$1" 2>>"$work/node$1-init.txt" &
    local parent=$!
    disown
    until inits[$1]=$(pgrep -P $parent); do sleep 0.05; done
    ip link add "port$1" type veth peer name eth0 address "02:00:00:00:00:0$1" netns "${inits[$1]}"
    ip link set "port$1" master switch up
}

inside() { nsenter --target "${inits[$1]}" --mount --net --uts --ipc --pid "${@:2}"; }
on() { "$binary" --state-dir "$work/node$1/state" "${@:2}"; }
has_role() { [[ $(on "$1" failover role tank 2>&1) == "$2" ]]; }
has_both_hosts() { [[ $(on "$1" failover status --json | jq '.[0].hosts | map(select(endswith(":guest"))) | length') == 2 ]]; }
may_be_promoted() { inside "$1" crm_attribute --promotion=tank --query &>/dev/null; }
is_up() { on "$1" status --json 2>/dev/null | jq -e .ready >/dev/null; }

# await COMMAND...: for up to two minutes.
await() {
    local deadline=$((SECONDS + 120))
    until "$@"; do
        ((SECONDS < deadline)) || fail "it never held: $*"
        [[ -z ${guest:-} ]] || kill -0 "$guest" || fail "the guest has stopped"
        sleep 0.25
    done
}

ip link set lo up
ip link add switch type bridge
ip address add 10.77.0.254/24 dev switch
ip link set switch up
chmod 755 "$work"
mkdir "$work/corosync"
cp -a /usr/lib/ocf/resource.d "$work/agents"
install -D -t "$work/agents/tierline" "$project/config/pacemaker/Pool"
cat >"$work/corosync/corosync.conf" <<SETTINGS
totem {
    version: 2
    cluster_name: pair
    token: 1500
}
system {
    sched_rr: no
    move_to_root_cgroup: no
}
logging {
    to_syslog: no
}
quorum {
    provider: corosync_votequorum
    two_node: 1
}
nodelist {
$(for node in 1 2; do printf 'node {\nname: node%s\nnodeid: %s\nring0_addr: 10.77.0.%s\n}\n' $node $node $node; done)
}
SETTINGS
# It stands for a power switch on the network, which this script works.
install -m 755 /dev/stdin "$work/fence" <<AGENT
#!/bin/sh
action=\$(sed -n 's/^action=//p')
case \$action in
metadata) echo '<resource-agent name="fence_dummy"><parameters/><actions><action name="reboot"/><action name="monitor"/></actions></resource-agent>' ;;
reboot | off)
    ip link show eth0 | grep -q LOWER_UP && touch "$work/fence-wanted" || exit 1
    while [ -e "$work/fence-wanted" ]; do sleep 0.1; done
    ;;
esac
AGENT

for node in 1 2; do
    install -d -o hacluster -g haclient "$work/node$node"/pacemaker/{,cib,pengine,cores,blackbox}
    # The cluster would otherwise wait for 20 s before its first election.
    install -o hacluster -g haclient /dev/stdin "$work/node$node/pacemaker/cib/cib.xml" <<<'<cib validate-with="pacemaker-3.7" epoch="1"
        num_updates="0" admin_epoch="0"><configuration><crm_config><cluster_property_set id="cib-bootstrap-options"><nvpair id="wait"
        name="dc-deadtime" value="3s"/></cluster_property_set></crm_config><nodes/><resources/><constraints/></configuration><status/></cib>'
    install -d -m 700 "$work/node$node/state"
    power_on $node
done
files=("$(sparse hdd0 1G)" "$(sparse hdd1 1G)" "$(sparse hdd2 1G)" "$(sparse hdd3 1G)" "$(sparse ssd0 512M)" "$(sparse ssd1 512M)")
attach() { for file in "${files[@]}"; do disks+=("$(losetup --find --show "$file")"); done; }
attach
await is_up 1
{
    on 1 pool create tank --hdd "${disks[@]:0:4}" --cache "${disks[@]:4:2}"
    for volume in nvme iscsi reads; do on 1 volume create tank/$volume --size 1GiB; done
    on 1 export create tank/nvme --nqn "$nqn" --host nqn.2026-12.io.tierline:guest
    on 1 export create tank/iscsi --iqn "$iqn" --host iqn.2026-12.io.tierline:guest
    on 1 export create tank/reads --nqn "$nqn:reads" --any-host
    on 1 failover enable tank
    attach
    await is_up 2
    on 2 failover join "${disks[@]:6}"
} >/dev/null

has_formed() { [[ $(inside 1 crm_mon -1 2>&1) == *"Online: [ node1 node2 ]"* ]]; }
await has_formed
{
    echo 'primitive switch stonith:fence_dummy params pcmk_host_list="node1 node2"'
    sed "s|pool=tank|& binary=$binary state_dir=/run/tierline|" "$project/config/pacemaker/pair.crm"
} >"$work/pair.crm"
inside 1 crm configure load update "$work/pair.crm"
await may_be_promoted 2

active=1
read_for() { tierline bench --nvme "10.77.0.$active:4420" --nqn "$nqn:reads" --span 128MiB --read-percent 100 "$@" >/dev/null; }
reads() { inside $active curl -sf http://127.0.0.1:9420/metrics | awk '/^tierline_volume_read_ops_total.*"reads"/ { all += $2; if (/"disk"/) misses += $2 } END { print all, misses }'; }
# Of a second of random reads over four times the DRAM cache.
hit_percent() {
    local before
    before=$(reads)
    read_for --seconds 1
    echo "$before $(reads)" | awk '{ printf "%.1f", 100 - 100 * ($4 - $2) / ($3 - $1) }'
}
read_for --prefill --seconds 1
is_warm() { holds "$(hit_percent) > 99"; }
await is_warm

echo "Pacemaker $(pacemakerd --version | awk '{ print $2; exit }'), and Linux $(guest_kernel):"
start_guest loglevel=1 "nqn=$nqn" "iqn=$iqn" "multipath_conf=$project/config/multipath/tierline.conf"
await_guest "nvme-cli found"
await_guest "sg3-utils found"
await_guest "nvme: wrote" >/dev/null
await_guest "iscsi: wrote" >/dev/null

# pauses PROTOCOL: of each write since the log had $mark lines, in hundredths of a second.
pauses() { tail -n "+$((mark + 1))" "$work/guest.log" | tr -d '\r' | sed -n "s/^guest: $1: wrote after //p"; }
has_written() { (($(pauses nvme | wc -l) > 2 && $(pauses iscsi | wc -l) > 2)); }
begin() {
    hits=$(hit_percent)
    mark=$(wc -l <"$work/guest.log")
}

# conclude WHAT: waits until the other node serves the host, and reports.
conclude() {
    local first=$mark protocol longest=() now
    active=$((3 - active))
    await has_role $active active
    mark=$(wc -l <"$work/guest.log")
    await has_written
    mark=$first now=$(hit_percent)
    for protocol in nvme iscsi; do longest+=("$(calculate "$(pauses $protocol | sort -n | tail -n 1) / 100")"); done
    echo "  $1: paused ${longest[0]} s over NVMe and ${longest[1]} s over iSCSI; hit $hits% before and $now% after"
    holds "$now >= $hits - 2" || fail "the cache has cooled"
}

signal_all() { pgrep --ns "${inits[$1]}" --nslist pid | xargs kill "-$2" 2>/dev/null || true; }

# Pacemaker may move the pool again once it has seen a node come back that it took for fenced.
has_settled() {
    inside "$active" crm_resource --wait --timeout 10s &>/dev/null || return
    if has_role "$victim" active; then active=$((3 - active)) victim=$((3 - victim)); fi
    has_role "$active" active && has_role "$victim" standby && may_be_promoted "$victim"
}

faults=(killed frozen "cut off")
for ((round = 0; round < failovers; round++)); do
    victim=$active fault=${faults[round % 3]}
    begin
    case $fault in
    killed) power_off $victim ;;
    frozen) signal_all $victim STOP && signal_all $victim STOP ;;
    *) ip link set "port$victim" down ;;
    esac
    await test -e "$work/fence-wanted"
    # For a node that is frozen, the switch only claims to have worked.
    [[ $fault != "cut off" ]] || power_off $victim
    rm "$work/fence-wanted"
    conclude "$fault"
    if [[ $fault == frozen ]]; then
        pgrep --ns "${inits[victim]}" --nslist pid -f "^$binary serve" | xargs kill -CONT
        await has_role $victim standby
        signal_all $victim CONT
        sleep 3
        power_off $victim
    fi
    power_on $victim
    await is_up $victim
    await has_settled
    await has_both_hosts $victim
    await has_both_hosts $active
    # For multipathd to find the path.
    sleep 3
    if ((round % 4 == 0)); then
        begin
        inside $active crm_resource --resource tank-pair --move --promoted --node "node$victim" &>/dev/null
        conclude giveback
        inside $active crm_resource --resource tank-pair --clear &>/dev/null
        # A rolling upgrade restarts the daemon that stands by.
        await has_role $((3 - active)) standby
        pgrep --ns "${inits[3 - active]}" --nslist pid -f "^$binary serve" | xargs kill
        sleep 2
        await has_role $((3 - active)) standby
        await may_be_promoted $((3 - active))
        await has_both_hosts $((3 - active))
        sleep 3
    fi
done

on $active volume resize tank/nvme --size 2GiB >/dev/null
await_guest "nvme: passed fsck"
await_guest "iscsi: passed fsck"
await_guest "saw no I/O error"

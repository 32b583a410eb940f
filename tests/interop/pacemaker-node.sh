#!/usr/bin/env bash
# pacemaker-node.sh BINARY FOLDER NUMBER: the first process of a node of pacemaker.sh, in namespaces of its own.
set -euo pipefail
binary=$1 work=$2 node=node$3
hostname "$node"
# Pacemaker reboots a node that it finds in a bad way, which here would be the whole machine.
for file in /proc/sysrq-trigger /dev/watchdog; do [[ ! -e $file ]] || mount --bind /dev/null $file; done
for folder in /run /dev/shm /var/log /var/lib/corosync; do mount -t tmpfs tmpfs $folder; done
mkdir -p /var/log/{pacemaker,crmsh} /run/resource-agents
mount --bind "$work/$node/pacemaker" /var/lib/pacemaker
mount --bind "$work/corosync" /etc/corosync
mount --bind "$work/agents" /usr/lib/ocf/resource.d
mount --bind "$work/fence" /usr/sbin/fence_dummy

until ip link show eth0 &>/dev/null; do sleep 0.05; done
ip link set lo up
ip address add "10.77.0.$3/24" dev eth0
ip link set eth0 up

# As systemd would, it starts the daemon again when that ends.
while true; do
    "$binary" serve --state-dir "$work/$node/state" --cores "$CORE" --memory-cache 32MiB --nvme 0.0.0.0:4420 --iscsi 0.0.0.0:3260 \
        --peer 0.0.0.0:7420 --failover-node "$3" --failover-partner "10.77.0.$((3 - $3)):7420" 2>>"$work/$node.log" || true
    sleep 1
done &
mkdir /run/tierline
mount --bind "$work/$node/state" /run/tierline
corosync -f >>"$work/$node-corosync.txt" 2>&1 &
until corosync-cfgtool -s &>/dev/null; do sleep 0.2; done
PCMK_logfile=/var/log/pacemaker/pacemaker.log PCMK_logfacility=none pacemakerd &
wait

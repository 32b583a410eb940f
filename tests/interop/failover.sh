#!/usr/bin/env bash
# PostgreSQL in a Linux guest, on two volumes that are replicated. The origin is killed, the replica takes over, and the database moves back.
# shellcheck source=tests/daemon.sh
source "$(dirname "$0")/../daemon.sh"
# shellcheck source=tests/pair.sh
source "$(dirname "$0")/../pair.sh"
# shellcheck source=tests/interop/guest.sh
source "$(dirname "$0")/guest.sh"

programs=$(printf '%s\n' /usr/lib/postgresql/*/bin | sort -V | tail -n 1)
lacking=$(guest_lacks)
[[ -x $programs/pgbench ]] || lacking=postgresql
[[ -z $lacking ]] || { echo "skipped: the Linux guest needs $lacking" && exit 0; }
home=${programs%/bin}
guest_init='guest-failover.sh'
guest_files=("$programs"/{postgres,initdb,pg_ctl,pg_checksums,psql,pgbench} "$home"/lib/{plpgsql,dict_snowball}.so "${home/lib/share}"
    /usr/share/zoneinfo/UTC)

# boot NODE STAGE
boot() { start_guest "nqn=$nqn" "nvme_port=${nvmes[$1]#*:}" "programs=$programs" "stage=$2"; }

# Sets $transactions to those that the guest found.
await_check() {
    await_guest "the balances agree"
    await_guest "it has made 100 more, stopped, and passed its checksums and fsck"
    wait "$guest"
    transactions=$(grep -o 'after [0-9]* transactions' "$work/guest.log" | cut -d' ' -f2)
}

start_node home --memory-cache 8MiB --peer 127.0.0.1:0
start_node away --memory-cache 8MiB
for node in home away; do
    on $node pool create tank --hdd "$(sparse $node.hdd 2G)" --cache "$(sparse $node.ssd 128M)" >/dev/null
done
for volume in data log; do on home volume create tank/$volume --size 512MiB >/dev/null; done
on home export create tank/data tank/log --nqn "$nqn" --any-host >/dev/null
address=$(on home status --json | field peer | grep :)
on home peer invite tank/data tank/log | on away peer join home - >/dev/null
on away replica create tank/data tank/log --from home:tank/{data,log} --every 10s >/dev/null

echo "Linux $(guest_kernel), with PostgreSQL ${home##*/}:"
boot home first
await_guest "the database is under load"
for _ in {1..10}; do sleep 1 && on away replica update tank/data --wait >/dev/null; done
sleep 1
on away replica update tank/data >/dev/null
sleep "0.$((RANDOM % 4))"
daemon=${daemons[home]} && kill_daemon
kill "$guest"
echo "  the origin is killed, and the replica promoted"
on away replica promote tank/data >/dev/null
on away export create tank/data tank/log --nqn "$nqn" --any-host >/dev/null
boot away later
await_guest "it has replayed its log"
await_check
recovered=$transactions
((recovered > 10)) || fail "the replica has none of the load"

start_node home --memory-cache 8MiB --peer "$address"
on away replica reverse tank/data --yes --wait >/dev/null
on home replica promote tank/data >/dev/null
on away replica reverse tank/data --yes --wait >/dev/null
echo "  it has moved back"
boot home later
await_check
((transactions == recovered + 100)) || fail "it had $recovered and 100 transactions, and now has $transactions"
echo "  it has the $recovered transactions that were recovered, and the 100 that were made at the replica"

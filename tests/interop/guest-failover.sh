#!/bin/sh
# The guest's init for failover.sh: runs PostgreSQL, with its data on the first namespace and its log on the second.
# shellcheck disable=SC2154 # the variables are on the kernel's command line
/usr/bin/busybox --install -s /bin
export PATH="$programs:/usr/bin:/bin" PGDATA=/mnt/data/pg PGUSER=postgres
mount -t proc proc /proc
mount -t sysfs sys /sys
mount -t devtmpfs dev /dev
trap 'tail -n 12 /tmp/log; poweroff -f' EXIT
set -eu

while read -r module; do insmod "/modules/$module" || true; done </modules/order
ip link set lo up
ip link set eth0 up
ip address add 10.0.2.15/24 dev eth0
echo nqn.2026-12.io.tierline:guest >/etc/nvme/hostnqn
cat /proc/sys/kernel/random/uuid >/etc/nvme/hostid
nvme connect -t tcp -a 10.0.2.2 -s "$nvme_port" --nqn "$nqn"
printf 'root:x:0:0::/:/bin/sh\npostgres:x:1:1::/tmp:/bin/sh\n' >/etc/passwd
mkdir -p /mnt/data /mnt/log /dev/shm /var/run/postgresql
chmod 777 /tmp /dev/shm /var/run/postgresql
for place in 1:data 2:log; do
    disk=/dev/nvme0n${place%:*}
    until [ -b "$disk" ]; do sleep 0.1; done
    if [ "$stage" = first ]; then /usr/bin/mke2fs -q -t ext4 -b 4096 "$disk"; fi
    mount -t ext4 "$disk" "/mnt/${place#*:}"
    chown 1 "/mnt/${place#*:}"
done

as_owner() { su postgres -c "$programs/$*"; }
ask() { psql --no-align --tuples-only --command "$1"; }

if [ "$stage" = first ]; then as_owner initdb --data-checksums --auth trust --waldir /mnt/log/pg >/dev/null; fi
as_owner pg_ctl start --options=--listen_addresses= --silent --log /tmp/log --timeout 300
if [ "$stage" = first ]; then
    pgbench --initialize --quiet
    pgbench --no-vacuum --transactions 10 >/dev/null
    echo "guest: the database is under load"
    pgbench --no-vacuum --client 4 --time 600
fi
if grep -q 'redo starts' /tmp/log; then echo "guest: it has replayed its log"; fi
[ "$(ask 'select count(distinct total) from (select sum(abalance) as total from pgbench_accounts
    union all select sum(tbalance) from pgbench_tellers union all select sum(bbalance) from pgbench_branches
    union all select sum(delta) from pgbench_history) as totals')" = 1 ]
echo "guest: the balances agree, after $(ask 'select count(*) from pgbench_history') transactions"
pgbench --no-vacuum --client 2 --transactions 50 >/dev/null
as_owner pg_ctl stop --silent
as_owner pg_checksums >/dev/null
umount /mnt/data /mnt/log
for disk in /dev/nvme0n1 /dev/nvme0n2; do /usr/bin/e2fsck -fn $disk; done
nvme disconnect-all
echo "guest: it has made 100 more, stopped, and passed its checksums and fsck"

# shellcheck shell=sh
# Sourced first by a guest's init. The machine is powered off when that ends, and any command that fails ends it.
/usr/bin/busybox --install -s /bin
export PATH=/usr/bin:/bin
mount -t proc proc /proc
mount -t sysfs sys /sys
mount -t devtmpfs dev /dev
trap '[ $? = 0 ] || { set +x; dmesg | tail -n 4; tail -n 4 /tmp/*.log; tail -n 12 /tmp/*.trace; }; poweroff -f' EXIT
exec </dev/null 2>/tmp/init.trace
set -eux

# A module for a feature that the emulated processor lacks refuses to load.
while read -r module; do insmod "/modules/$module" || true; done </modules/order
ip link set lo up
ip link set eth0 up
ip address add 10.0.2.15/24 dev eth0
ip route add default via 10.0.2.2
echo root:x:0:0::/:/bin/sh >/etc/passwd

say() { echo "guest: $*"; }

# refused COMMAND...
refused() { if "$@"; then return 1; fi; }

# await COMMAND...: for up to two minutes.
await() {
    for _ in $(seq 600); do
        if "$@"; then return; fi
        sleep 0.2
    done
    return 1
}

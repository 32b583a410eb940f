#!/usr/bin/env bash
# Runs the README's commands, with the package unpacked in a folder, files for disks, and only loopback.
# shellcheck source=tests/daemon.sh
source "$(dirname "$0")/../daemon.sh"

needs dpkg-deb dpkg-shlibdeps curl openssl systemd-analyze || exit 0
project=$(realpath "$(dirname "$0")/../..")
root=$work/root
get() { curl --silent --show-error --fail --noproxy '*' "$@"; }
# block NUMBER: of the README's.
block() { awk -v wanted="$1" '/^```/ { fences++; next } fences == 2 * wanted - 1' "$project/README.md"; }

[[ $(block 1 | cut -d' ' -f1,2 | xargs) == "make run make test" ]] || fail "the README does not begin with the two commands"
any_ports=(--nvme 127.0.0.1:0 --iscsi 127.0.0.1:0 --http 127.0.0.1:0)
make -s -C "$project" -o build run TIERLINE="$binary" DEMO="$work/demo" ARGS="${any_ports[*]}" >"$work/demo.log" 2>&1 &
daemon=$!
for _ in {1..600}; do grep -qs Ctrl-C "$work/demo.log" || sleep 0.1; done
eval "$(sed -n 's/^Load it: *\(.*\) --seconds 60/\1 --requests 100/p' "$work/demo.log")" | grep IOPS >/dev/null || fail "the demo cannot be loaded"
kill "$daemon"
wait "$daemon" || true
echo "make run: serves a volume, and its own command loads it"

# What stands for the machine.
mkdir -p "$root/dev"
truncate -s 100M "$root"/dev/{sd{b..g},nvme{0,1}n1}
sudo() { "$@"; }
make() { command make -s -C "$project" -o build "$@" TIERLINE="$binary" PACKAGES="$work/target"; }
apt() { dpkg-deb --extract "$2" "$root" && binary=$root/usr/bin/tierline && systemctl start; }
systemctl() {
    [[ -z $daemon ]] || stop_daemon
    local command
    read -ra command <<<"$(sed -n "s|^ExecStart=/usr/bin/tierline serve||p" "$root/lib/systemd/system/tierline.service")"
    start_daemon "${command[@]/#\//$root/}"
}
cd "$work"
daemon=
eval "$(block 2 | sed "s# /\(dev\|etc\)/# $root&#g; s#$root /#$root/#g; s#tierline doctor#& --config $root/etc/tierline/tierline.toml#")" >"$work/quick-start.log"
grep -q '^nvme = "0.0.0.0:4420"' "$root/etc/tierline/tierline.toml" || fail "the quick start does not open the listeners"
link=$(grep '#token=' "$work/quick-start.log")
tierline bench --nvme "$nvme" --nqn "${nqn%vol}db" --host nqn.2026-12.com.example:web1 --span 8MiB --prefill --requests 1000 >/dev/null
get "${link%%#*}" | grep '<title>tierline' >/dev/null || fail "there is no dashboard"
get --header @- "${link%%#*}api/v1/pools/tank" <<<"Authorization: Bearer ${link#*=}" | grep '"raid":"raid6"' >/dev/null
for file in man/man1/tierline-pool-create.1.gz bash-completion/completions/tierline tierline/{grafana/tierline.json,prometheus/alerts.yml}; do
    [[ -s $root/usr/share/$file ]] || fail "the package lacks $file"
done
echo "the quick start: the package serves a volume and the dashboard"

sed "s#/usr/bin#$root&#; /^Documentation/d" "$root/lib/systemd/system/tierline.service" >"$work/tierline.service"
[[ -z $(systemd-analyze verify "$work/tierline.service" 2>&1 | grep tierline || true) ]] || fail "systemd finds fault with the unit"
systemd-analyze security --offline=true --threshold=20 "$work/tierline.service" | tail -n 1

certify() {
    openssl req -x509 -newkey "$@" -nodes -subj /CN=tierline -addext subjectAltName=IP:127.0.0.1 \
        -keyout "$work/key.pem" -out "$work/certificate.pem" 2>/dev/null
}
certify rsa:2048
stop_daemon
start_daemon --http-certificate "$work/certificate.pem" --http-key "$work/key.pem"
get --cacert "$work/certificate.pem" "https://$http/readyz" >/dev/null
! get "http://$http/readyz" 2>/dev/null || fail "it answers without TLS"
certify ec -pkeyopt ec_paramgen_curve:P-256
get --cacert "$work/certificate.pem" --tls-max 1.2 "https://$http/" >/dev/null || fail "a renewed certificate is not used"
echo "curl: HTTPS works, also after the certificate is renewed"
stop_daemon

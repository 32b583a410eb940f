#!/usr/bin/env bash
# build.sh BINARY FOLDER: makes a Debian package in FOLDER, and prints its path.
set -euo pipefail
umask 022
binary=$(realpath "$1")
folder=$(realpath -m "$2")
cd "$(dirname "$0")/../.."
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
root=$work/debian/tierline
share=$root/usr/share
version=$("$binary" --version | cut -d' ' -f2)
architecture=$(dpkg --print-architecture)

install -D -s "$binary" "$root/usr/bin/tierline"
install -D -m 644 -t "$root/etc/tierline" config/tierline.toml
install -D -m 644 -t "$root/lib/systemd/system" config/systemd/*
install -D -m 644 -t "$share/tierline/prometheus" config/prometheus/*
install -D -m 644 -t "$share/tierline/grafana" config/grafana/*
install -D -t "$root/usr/lib/ocf/resource.d/tierline" config/pacemaker/Pool
install -D -m 644 -t "$share/tierline/failover" config/pacemaker/pair.crm config/multipath/tierline.conf
install -D -m 644 -t "$share/doc/tierline" README.md
cp -r docs "$share/doc/tierline"
tail -n +1 LICENSE-MIT api/dashboard/vendor/*.license >"$share/doc/tierline/copyright"
"$binary" generate man "$share/man/man1"
gzip -9n "$share"/man/man1/*
for place in bash:bash-completion/completions/tierline zsh:zsh/vendor-completions/_tierline fish:fish/vendor_completions.d/tierline.fish; do
    "$binary" generate completions "${place%:*}" | install -D -m 644 /dev/stdin "$share/${place#*:}"
done

install -D -t "$root/DEBIAN" config/debian/{postinst,prerm,postrm}
echo /etc/tierline/tierline.toml >"$root/DEBIAN/conffiles"
touch "$work/debian/control"
libraries=$(cd "$work" && dpkg-shlibdeps -O --ignore-missing-info --warnings=0 "$root/usr/bin/tierline")
cat >"$root/DEBIAN/control" <<CONTROL
Package: tierline
Version: $version
Architecture: $architecture
Maintainer: ${MAINTAINER:-$(id -un) <$(id -un)@localhost>}
Installed-Size: $(du -sk "$root" | cut -f1)
Depends: ${libraries#shlibs:Depends=}
Recommends: smartmontools
Suggests: prometheus, pacemaker, resource-agents, crmsh
Section: admin
Priority: optional
Description: storage target for NVMe-oF and iSCSI, with an SSD cache
 It gives hosts thin volumes from HDDs fronted by SSDs, with its own RAID,
 snapshots, tiering, remote caches, a dashboard and Prometheus metrics.
CONTROL

mkdir -p "$folder"
package=$folder/tierline_${version}_$architecture.deb
dpkg-deb --root-owner-group -Zgzip --build "$root" "$package" >/dev/null
echo "$package"

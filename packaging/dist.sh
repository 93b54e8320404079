#!/bin/bash
# Builds the tarballs and Debian packages into $DIST. It needs Go and dpkg-deb.
set -euo pipefail
cd "$(dirname "$0")/.."
umask 022

declare -r out=${DIST:-dist} architectures=${ARCHITECTURES:-amd64 arm64}
declare -r maintainer=${MAINTAINER:-Ballast maintainers <root@localhost>}
declare -ix SOURCE_DATE_EPOCH
SOURCE_DATE_EPOCH=${SOURCE_DATE_EPOCH:-$(git log -1 --format=%ct 2>/dev/null || date +%s)}
export CGO_ENABLED=0

# The last tag and the commits since, or else a number below every tag's.
describe() {
	git describe --tags --match 'v[0-9]*' 2>/dev/null | sed 's/^v//; s/-/+/; s/-/./g' ||
		date -u -d "@$SOURCE_DATE_EPOCH" +0.0.%Y%m%d.%H%M
}
declare version work
version=${VERSION:-$(describe)}
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

# What is the same on every architecture, laid out as under /usr.
stage_share() {
	local -r share=$1 doc=$1/doc/ballast
	mkdir -p "$share"/{man/man1,bash-completion/completions,zsh/vendor-completions,fish/vendor_completions.d} "$doc/examples"
	go build -trimpath -tags manpages -o "$work/ballast" ./cmd/ballast
	"$work/ballast" manpages "$share/man/man1" "$version"
	gzip -9n "$share"/man/man1/*
	"$work/ballast" completion bash >"$share/bash-completion/completions/ballast"
	"$work/ballast" completion zsh >"$share/zsh/vendor-completions/_ballast"
	"$work/ballast" completion fish >"$share/fish/vendor_completions.d/ballast.fish"
	cp -r README.md docs "$doc"
	cp examples/* packaging/{*.toml,mount.conf} packaging/monitoring/{alerts.yml,dashboard.json} "$doc/examples"
	{ cat LICENSE; linked_licences; } >"$doc/copyright"
}

# The binary is static, so it ships with the licence of each module in it.
linked_licences() {
	local module dir licence
	go list -deps -f '{{with .Module}}{{if not .Main}}{{.Path}} {{.Dir}}{{end}}{{end}}' ./cmd/ballast | sort -u |
		while read -r module dir; do
			for licence in "$dir"/{LICEN[CS]E,COPYING,NOTICE}*; do
				if [ -f "$licence" ]; then printf '\n\n== %s ==\n\n%s\n' "$module" "$(cat "$licence")"; fi
			done
		done
}

package() {
	local -r arch=$1 root=$work/$1
	GOOS=linux GOARCH=$arch go build -trimpath -o "$root/usr/bin/ballast" \
		-ldflags "-s -w -X github.com/ballastcache/ballast/internal/release.version=$version" ./cmd/ballast
	cp -r "$work/share" "$root/usr/share"
	install -Dm644 -t "$root/usr/lib/systemd/system" packaging/*.service
	mkdir -p "$root/usr/sbin" "$root/usr/lib/systemd/system-generators"
	ln -s ../bin/ballast "$root/usr/sbin/mount.ballast"
	ln -s ../../../bin/ballast "$root/usr/lib/systemd/system-generators/ballast-generator"
	install -Dm644 -t "$root/etc/ballast" packaging/*.toml

	install -Dm755 -t "$root/DEBIAN" packaging/debian/{postinst,prerm,postrm}
	install -m644 -t "$root/DEBIAN" packaging/debian/conffiles
	sed "s/@VERSION@/$version/; s/@ARCH@/$arch/; s/@MAINTAINER@/$maintainer/; s/@KIB@/$(du -sk --apparent-size "$root" | cut -f1)/" \
		packaging/debian/control >"$root/DEBIAN/control"
	(cd "$root" && find usr -type f | sort | xargs md5sum >DEBIAN/md5sums)
	dpkg-deb --root-owner-group -Zgzip --build "$root" "$out/ballast_${version}_$arch.deb" >/dev/null

	# The tarball is made for /usr/local.
	local -r name=ballast-$version-linux-$arch
	sed -i 's|/usr/bin/ballast|/usr/local/bin/ballast|' "$root/usr/lib/systemd/system/"*.service
	mv "$root/usr/share/zsh/"{vendor-completions,site-functions}
	mv "$root/usr" "$work/$name"
	tar -C "$work" --sort=name --owner=0 --group=0 --numeric-owner --mtime="@$SOURCE_DATE_EPOCH" -c "$name" | gzip -n >"$out/$name.tar.gz"
}

mkdir -p "$out"
stage_share "$work/share"
for arch in $architectures; do
	package "$arch"
done
(cd "$out" && sha256sum ballast[-_]"$version"[-_]* | tee SHA256SUMS)

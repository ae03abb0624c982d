#!/usr/bin/env bash
# Makes a tarball and, where there is dpkg, a .deb, of a release build or of the binary that it is given.
set -euo pipefail
(($# <= 2)) || { echo "usage: $0 [BINARY [DIRECTORY]]" >&2 && exit 2; }
binary=${1:+$(realpath -e "$1")} output=${2:+$(realpath -m "$2")}
# shellcheck source=ops/common.sh
source "$(dirname "$0")/../common.sh"

if [[ -z $binary ]]; then
    cargo build --locked --release -p ropewalk
    binary=$(ropewalk_binary release)
fi
output=${output:-$(realpath -m "${CARGO_TARGET_DIR:-target}/dist")}
version=$("$binary" --version | cut -d' ' -f2)
# The same binary gives the same packages.
SOURCE_DATE_EPOCH=${SOURCE_DATE_EPOCH:-$(git log -1 --format=%ct 2>/dev/null || date +%s)}
export SOURCE_DATE_EPOCH

umask 022
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
mkdir -p "$output"

# lay_out PREFIX ZSH_DIRECTORY: what both packages hold.
lay_out() {
    local share=$1/share
    install -D -s "$binary" "$1/bin/ropewalk"
    install -D -m 644 -t "$share/doc/ropewalk" README.md LICENSE
    find docs -type f -exec install -D -m 644 {} "$share/doc/ropewalk/{}" \;
    "$binary" man --directory "$share/man/man1"
    gzip -9n "$share"/man/man1/*.1
    "$binary" completions bash | install -D -m 644 /dev/stdin "$share/bash-completion/completions/ropewalk"
    "$binary" completions zsh | install -D -m 644 /dev/stdin "$share/zsh/$2/_ropewalk"
    "$binary" completions fish | install -D -m 644 /dev/stdin "$share/fish/vendor_completions.d/ropewalk.fish"
    local monitoring
    for monitoring in ops/prometheus ops/grafana; do
        [[ ! -d $monitoring ]] || { mkdir -p "$share/ropewalk" && cp -R "$monitoring" "$share/ropewalk"; }
    done
}

make_tarball() {
    local name
    name=ropewalk-$version-$(uname -m)-linux
    lay_out "$scratch/$name" site-functions
    install -D -m 644 -t "$scratch/$name/share/ropewalk" ops/packaging/{ropewalk.service,ropewalk.toml,environment}
    tar -C "$scratch" --sort=name --owner=0 --group=0 --numeric-owner --mtime="@$SOURCE_DATE_EPOCH" \
        -czf "$output/$name.tar.gz" "$name"
    say "Made $output/$name.tar.gz"
}

make_deb() {
    local root=$scratch/debian/ropewalk architecture libraries size
    lay_out "$root/usr" vendor-completions
    mv "$root"/usr/share/doc/ropewalk/{LICENSE,copyright}
    install -D -m 644 -t "$root/lib/systemd/system" ops/packaging/ropewalk.service
    install -D -m 644 -t "$root/etc/ropewalk" ops/packaging/ropewalk.toml
    install -D -m 600 -t "$root/etc/ropewalk" ops/packaging/environment
    size=$(du -sk "$root" | cut -f1)
    install -D -t "$root/DEBIAN" ops/packaging/debian/{postinst,prerm,postrm}
    install -m 644 ops/packaging/debian/conffiles "$root/DEBIAN"
    (cd "$root" && find usr lib -type f -print0 | sort -z | xargs -0 md5sum >DEBIAN/md5sums)

    # dpkg-shlibdeps works only in what looks like a source package.
    touch "$scratch/debian/control"
    libraries=$(cd "$scratch" && dpkg-shlibdeps -O "$root/usr/bin/ropewalk")
    architecture=$(dpkg --print-architecture)
    sed -e "s/@VERSION@/${version/-/\~}/; s/@ARCHITECTURE@/$architecture/; s/@SIZE@/$size/" \
        -e "s/@LIBRARIES@/${libraries#*=}/" ops/packaging/debian/control >"$root/DEBIAN/control"
    local package=$output/ropewalk_${version}_$architecture.deb
    dpkg-deb --root-owner-group -Zgzip -z6 --build "$root" "$package" >/dev/null
    say "Made $package"
}

make_tarball
if have dpkg-deb && have dpkg-shlibdeps; then
    make_deb
else
    say "No .deb is made: that needs Debian's dpkg-dev"
fi

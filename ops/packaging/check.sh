#!/usr/bin/env bash
# Installs Ropewalk outside the checkout, and checks that there it takes a file, plays it and serves the console.
set -euo pipefail
usage() {
    cat >&2 <<END
usage: $0 unpack FILE.deb|FILE.tar.gz   into a temporary directory
       $0 install FILE.deb             as root, with dpkg; purged afterwards
       $0 cargo                        the last commit, with cargo install --git
END
    exit 2
}
route=${1:-} package=${2:+$(realpath -e "$2")}
# shellcheck source=ops/common.sh
source "$(dirname "$0")/../common.sh"

checkout=$PWD waited=0 server='' installed='' as_user=()
scratch=$(mktemp -d)
clean_up() {
    local status=$?
    if [[ -n $server ]]; then
        kill "$server" 2>/dev/null || true
        wait "$server" || true
    fi
    ((status == 0)) || [[ ! -f $scratch/log ]] || cat "$scratch/log" >&2
    if [[ -n $installed ]]; then
        rm -rf /var/lib/ropewalk
        dpkg --purge ropewalk >/dev/null
        deluser --quiet --system ropewalk
    fi
    rm -rf "$scratch"
}
trap clean_up EXIT
cd "$scratch"
mkdir root
settings=(--data "$scratch/data") data=$scratch/data

case $route:$package in
    unpack:*.deb)
        dpkg-deb --extract "$package" root
        prefix=$scratch/root/usr
        ;;
    unpack:*.tar.gz)
        tar -xzf "$package" -C root --strip-components=1
        prefix=$scratch/root
        ;;
    install:*.deb)
        ((EUID == 0)) || die "installing needs root; \`unpack\` does not"
        if [[ -e /var/lib/ropewalk || -e /etc/ropewalk ]] || getent passwd ropewalk >/dev/null; then
            die "this machine has or had Ropewalk, which the check would remove; use \`unpack\`"
        fi
        installed=yes
        dpkg --install "$package"
        ! have systemd-analyze || systemd-analyze verify /lib/systemd/system/ropewalk.service
        prefix=/usr settings=(--config /etc/ropewalk/ropewalk.toml) data=/var/lib/ropewalk
        as_user=(setpriv --reuid=ropewalk --regid=ropewalk --init-groups --no-new-privs)
        ;;
    cargo:)
        if pkg-config --atleast-version 7.8 rocksdb; then
            ROCKSDB_LIB_DIR=$(pkg-config --variable libdir rocksdb)
            export ROCKSDB_LIB_DIR
        fi
        CARGO_TARGET_DIR=$scratch/build cargo install --locked --git "file://$checkout" --root root ropewalk
        rm -rf build
        prefix=$scratch/root
        ;;
    *) usage ;;
esac
ropewalk=$prefix/bin/ropewalk

if [[ $route != cargo ]]; then
    for file in man/man1/ropewalk{,-serve}.1.gz bash-completion/completions/ropewalk; do
        # Minimal systems have dpkg leave out the man pages.
        [[ -s $prefix/share/$file || $route:$file == install:man/* ]] || die "the package lacks share/$file"
    done
fi

# The server sees an empty directory where the checkout and its build output are.
hidden=()
for directory in "${CARGO_TARGET_DIR:-}" "$checkout"; do
    [[ $directory != /* || ! -d $directory ]] || hidden+=("$directory")
done
apart=(unshare --mount)
((EUID == 0)) || apart+=(--map-root-user)
if "${apart[@]}" true 2>/dev/null; then
    # shellcheck disable=SC2016
    apart+=(sh -ec 'while [ "$1" != -- ]; do mount -t tmpfs none "$1"; shift; done; shift; exec "$@"' sh "${hidden[@]}" --)
else
    say "No mount namespace can be made here, so the checkout stays in the server's reach"
    apart=()
fi

(cd / && exec env -i PATH="$PATH" "${apart[@]}" "${as_user[@]}" "$ropewalk" serve "${settings[@]}" \
    --listen 127.0.0.1:0) >announcement 2>log &
server=$!
until grep -qs 'admin token' announcement; do
    kill -0 "$server" 2>/dev/null || die "the server did not start"
    ((++waited < 1200)) || die "the server was not ready in two minutes"
    sleep 0.1
done
url=$(sed -n 's/^Ropewalk is listening on //p' announcement)

# The frames that a file or URL decodes to.
frames() { env -u http_proxy ffmpeg -nostdin -v error -i "$1" -f framemd5 - | grep -v '^#' | sort; }
fetch() { curl --fail --silent --show-error --noproxy '*' "$url$1"; }

ffmpeg -nostdin -v error -f lavfi -i testsrc2=s=160x90:r=25:d=2 -f lavfi -i sine=r=48000:d=2 \
    -c:v libx264 -preset ultrafast -c:a aac clip.mp4
rope=$(env -i "$ropewalk" upload clip.mp4 --public --json --url "$url" --token-file "$data/admin-token")
id=$(node -p 'JSON.parse(process.argv[1]).id' "$rope")
frames clip.mp4 >uploaded
frames "$url/play/$id.mp4" >played
cmp uploaded played || die "what plays is not what was uploaded"

for page in / "/watch/$id"; do
    assets=$(fetch "$page" | grep -oE '/assets/[^"]+') || die "the page at $page names no script"
    for asset in $assets; do
        [[ -n $(fetch "$asset" | tr -d '\0') ]] || die "$asset is not served"
    done
done

kill "$server"
wait "$server" || die "the server did not stop cleanly"
server=''
say "Ropewalk from ${package:-file://$checkout} takes a file, plays its $(wc -l <played) frames and serves the console"

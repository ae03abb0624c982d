#!/usr/bin/env bash
# Makes this machine ready for a target. On Debian and Ubuntu it installs what is missing;
# elsewhere it lists it.
set -euo pipefail
# shellcheck source=ops/common.sh
source "$(dirname "$0")/common.sh"

readonly ROCKSDB_LEAST=7.8
readonly FFMPEG_LEAST=5.1
readonly CARGO_CONFIG=.cargo/config.toml

target=${1:-}
needs=(g++ clang libclang-dev librocksdb-dev protobuf-compiler pkg-config)
case $target in
    build) ;;
    run | upgrade) needs+=(ffmpeg) ;;
    demo) needs+=(ffmpeg prometheus) ;;
    test) needs+=(ffmpeg mkvtoolnix prometheus chromium shellcheck iproute2 nftables util-linux nginx openssl curl dpkg-dev python3-venv e2fsprogs xfsprogs btrfs-progs gstreamer1.0-tools gstreamer1.0-plugins-good gstreamer1.0-plugins-bad) ;;
    ffmpeg) needs+=(ffmpeg mkvtoolnix gstreamer1.0-tools gstreamer1.0-plugins-good gstreamer1.0-plugins-bad) ;;
    players) needs+=(ffmpeg chromium firefox-esr webkit2gtk-driver xvfb pulseaudio vlc-bin vlc-plugin-base vlc-plugin-video-output mpv gstreamer1.0-tools gstreamer1.0-x gstreamer1.0-libav gstreamer1.0-plugins-good gstreamer1.0-plugins-bad) ;;
    dist) needs+=(dpkg-dev) ;;
    faults) needs+=(ffmpeg iproute2 nftables util-linux) ;;
    bench) needs+=(ffmpeg nginx fuse3 wrk util-linux openssl) ;;
    *) die "usage: $0 build|run|demo|test|ffmpeg|players|faults|upgrade|bench|dist" ;;
esac

check_toolchains() {
    have cargo || die "Rust is not installed; get it from https://rustup.rs"
    if ! have node || ! have npm; then
        die "Node.js and npm are needed to build the web pages; get them from https://nodejs.org"
    fi
    local version least=22.13
    version=$(node -p process.versions.node)
    [[ $version != 20.* ]] || least=20.19
    at_least "$version" "$least" ||
        die "Node.js $version cannot build the web pages; get 20.19, or 22.13 or later, from https://nodejs.org"
}

has_apt() { have apt-get && have dpkg-query; }

is_installed() { [[ $(dpkg-query -W -f '${db:Status-Status}' "$1" 2>/dev/null) == installed ]]; }

# Whether apt knows that its RocksDB is too old to be of use, as Ubuntu 22.04's is.
apt_rocksdb_is_too_old() {
    local candidate
    candidate=$(LC_ALL=C apt-cache policy librocksdb-dev | awk '$1 == "Candidate:" { print $2 }')
    [[ $candidate == [0-9]* ]] && ! at_least "$candidate" "$ROCKSDB_LEAST"
}

is_met() {
    case $1 in
        g++) have c++ ;;
        protobuf-compiler) have protoc ;;
        ffmpeg) have ffmpeg && have ffprobe ;;
        prometheus) have prometheus && have promtool ;;
        dpkg-dev) ! has_apt || have dpkg-shlibdeps ;;
        python3-venv) python3 -c 'import ensurepip' 2>/dev/null ;;
        mkvtoolnix) have mkvmerge ;;
        webkit2gtk-driver) have WebKitWebDriver ;;
        xvfb) have Xvfb ;;
        gstreamer*) if has_apt; then is_installed "$1"; else have gst-launch-1.0; fi ;;
        vlc-*) if has_apt; then is_installed "$1"; else have vlc; fi ;;
        fuse3) have fusermount3 ;;
        iproute2) PATH=$PATH:/usr/sbin:/sbin have ip ;;
        nftables) PATH=$PATH:/usr/sbin:/sbin have nft ;;
        e2fsprogs) PATH=$PATH:/usr/sbin:/sbin have mkfs.ext4 ;;
        xfsprogs) PATH=$PATH:/usr/sbin:/sbin have mkfs.xfs ;;
        btrfs-progs) PATH=$PATH:/usr/sbin:/sbin have mkfs.btrfs ;;
        util-linux) have unshare && have nsenter ;;
        nginx) have nginx || [[ -x /usr/sbin/nginx ]] ;;
        chromium) find_chromium >/dev/null ;;
        # Other systems ship libclang with clang, and can do with the bundled RocksDB.
        libclang-dev) if has_apt; then is_installed "$1"; else have clang; fi ;;
        librocksdb-dev) ! has_apt || is_installed "$1" || apt_rocksdb_is_too_old ;;
        *) have "$1" ;;
    esac
}

find_missing() {
    local need
    missing=()
    for need in "${needs[@]}"; do
        is_met "$need" || missing+=("$need")
    done
}

as_root() {
    if ((EUID == 0)); then "$@"; else sudo "$@"; fi
}

install_packages() {
    find_missing
    ((${#missing[@]} > 0)) || return 0
    has_apt || die "install these (the names are Debian's), then try again: ${missing[*]}"
    ((EUID == 0)) || have sudo || die "there is no sudo; as root, install: ${missing[*]}"

    say "Missing, and to be installed with apt-get: ${missing[*]}"
    as_root apt-get update -qq || say "Some package lists could not be updated; trying with the rest"
    # Only fresh lists tell whether the packaged RocksDB is worth installing.
    find_missing
    ((${#missing[@]} > 0)) || return 0
    if grep -qsE '^ID=ubuntu' /etc/os-release; then
        missing=("${missing[@]/#chromium/chromium-browser}")
    fi
    local had_prometheus=false
    ! is_installed prometheus || had_prometheus=true
    as_root env DEBIAN_FRONTEND=noninteractive \
        apt-get install -y -qq --no-install-recommends -o DPkg::Lock::Timeout=120 "${missing[@]}"
    # Its package starts a service on every interface. Tests and the demo start their own.
    if ! $had_prometheus && is_installed prometheus && [[ -d /run/systemd/system ]]; then
        as_root systemctl disable --now prometheus || say "Prometheus's own service could not be stopped"
    fi

    find_missing
    case ${missing[*]:-} in
        '') ;;
        chromium) die "Chromium does not start (Ubuntu's needs snapd); set CHROMIUM to a Chromium or Chrome that does" ;;
        *) die "still missing after the installation: ${missing[*]}" ;;
    esac
}

install_rust_components() {
    local components=()
    cargo fmt --version >/dev/null 2>&1 || components+=(rustfmt)
    cargo clippy --version >/dev/null 2>&1 || components+=(clippy)
    ((${#components[@]} > 0)) || return 0
    have rustup || die "install these for your Rust toolchain, then try again: ${components[*]}"
    say "Missing, and to be installed with rustup: ${components[*]}"
    rustup component add "${components[@]}"
}

# The choice goes in Cargo's own settings, so that plain `cargo` and editors share make's build.
choose_rocksdb() {
    if grep -qsvE '^(\[env\]|ROCKSDB_LIB_DIR = .*|CXXFLAGS = "-include cstdint"|)$' "$CARGO_CONFIG"; then
        say "$CARGO_CONFIG has settings of your own, so ROCKSDB_LIB_DIR in it is left to you"
    elif pkg-config --atleast-version "$ROCKSDB_LEAST" rocksdb; then
        local config
        config=$(printf '[env]\nROCKSDB_LIB_DIR = "%s"' "$(pkg-config --variable libdir rocksdb)")
        if [[ ! -f $CARGO_CONFIG || $(<"$CARGO_CONFIG") != "$config" ]]; then
            say "Using the system's RocksDB $(pkg-config --modversion rocksdb)"
            mkdir -p "$(dirname "$CARGO_CONFIG")"
            echo "$config" >"$CARGO_CONFIG"
        fi
    else
        say "The system has no RocksDB $ROCKSDB_LEAST or later; the bundled one makes the first build much longer"
        mkdir -p "$(dirname "$CARGO_CONFIG")"
        # From GCC 15 on, no other header brings in the integer types that its sources assume.
        printf '[env]\nCXXFLAGS = "-include cstdint"\n' >"$CARGO_CONFIG"
    fi
}

# A build from between two releases has no number.
check_ffmpeg() {
    local version
    version=$(ffmpeg -version | sed -nE '1s/^ffmpeg version n?([0-9]+\.[0-9]+).*/\1/p')
    [[ -n $version ]] && ! at_least "$version" "$FFMPEG_LEAST" || return 0
    local fault="ffmpeg is version $version, and Ropewalk needs $FFMPEG_LEAST or later on the PATH"
    [[ $target == run ]] || die "$fault"
    say "$fault; until then it takes only MP4 files that need no conversion"
}

check_toolchains
if [[ $target == test ]]; then
    [[ -z ${CHROMIUM:-} ]] || is_met chromium || die "CHROMIUM is $CHROMIUM, which does not start"
    install_rust_components
fi
install_packages
[[ " ${needs[*]} " != *" ffmpeg "* ]] || check_ffmpeg
choose_rocksdb

# shellcheck shell=bash
# What the scripts in this folder share. Sourcing it moves to the root of the repository.

cd "$(dirname "${BASH_SOURCE[0]}")/.." || exit

say() { printf '==> %s\n' "$*"; }

die() {
    printf 'error: %s\n' "$*" >&2
    exit 1
}

have() { command -v "$1" >/dev/null; }

# at_least VERSION LEAST
at_least() { printf '%s\n' "$2" "$1" | sort -C -V; }

# Prints the full path of the binary of a profile, `debug` or `release`.
ropewalk_binary() { echo "$(cd "${CARGO_TARGET_DIR:-target}" && pwd)/$1/ropewalk"; }

# Prints the path of a Chromium that starts: without snapd, Ubuntu's `chromium-browser` is only a stub.
find_chromium() {
    local name names=(chromium chromium-browser /snap/bin/chromium google-chrome)
    [[ -z ${CHROMIUM:-} ]] || names=("$CHROMIUM")
    for name in "${names[@]}"; do
        if "$name" --version >/dev/null 2>&1; then
            command -v "$name"
            return
        fi
    done
    return 1
}

# Installs the tools that check the web pages, unless they are as new as the lock file.
install_web_tools() {
    if [[ ! web/node_modules/.package-lock.json -nt web/package-lock.json ]]; then
        say "Installing the web tools"
        (cd web && npm ci --include=dev --ignore-scripts --no-audit --no-fund)
    fi
}

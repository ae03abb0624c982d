#!/usr/bin/env bash
# Runs schemathesis against a throwaway debug server on loopback. Arguments go to `schemathesis run`.
set -euo pipefail
# shellcheck source=ops/common.sh
source "$(dirname "$0")/common.sh"

readonly VERSION=4.32.5
root=$PWD
binary=$(ropewalk_binary debug)
tools=$(dirname "$binary")/../schemathesis-$VERSION
[[ -x $binary ]] || die "$binary is missing; run 'cargo build' first"

if [[ ! -x $tools/bin/schemathesis ]]; then
    say "Installing schemathesis $VERSION"
    python3 -m venv "$tools" || die "Python 3 with its venv module is needed (Debian: python3-venv)"
    "$tools/bin/pip" install --quiet --disable-pip-version-check "schemathesis==$VERSION"
fi

scratch=$(mktemp -d "$(dirname "$binary")/../api-test.XXXXXX")
server=
finish() {
    if [[ -n $server ]]; then
        kill -KILL "$server" || true
        wait "$server" || true
    fi 2>/dev/null
    rm -rf "$scratch"
}
trap finish EXIT
cd "$scratch"

# Neither the server nor the calls may take a setting or a proxy from the caller's environment.
isolated=(env -i PATH="$PATH" LD_LIBRARY_PATH="${LD_LIBRARY_PATH:-}" HOME="$scratch" LANG=C.UTF-8)

mkfifo announcement
"${isolated[@]}" "$binary" serve --data data --listen 127.0.0.1:0 --max-upload-size 4MiB >announcement 2>log &
server=$!
exec 3<announcement
read -r -t 120 line <&3 || die "the server did not start: $(cat log)"
url=${line##* }
[[ $url == http://127.0.0.1:* ]] || die "the server announced: $line"
ropewalk() { "${isolated[@]}" ROPEWALK_URL="$url" ROPEWALK_TOKEN_FILE=data/admin-token "$binary" "$@"; }

ffmpeg -nostdin -v error -f lavfi -i testsrc2=s=160x90:r=25:d=4 -f lavfi -i sine=r=48000:d=4 \
    -c:v libx264 -preset ultrafast -g 25 -c:a aac clip.mp4
rope=$(ropewalk upload clip.mp4 --json | python3 -c 'import json, sys; print(json.load(sys.stdin)["id"])')
ropewalk user add guest >/dev/null
token_id=$(ropewalk token ls | awk 'NR == 2 { print $1 }')

status=0
"${isolated[@]}" TOKEN="$(cat data/admin-token)" TOKEN_ID="$token_id" ROPE="$rope" PYTHONDONTWRITEBYTECODE=1 \
    SCHEMATHESIS_HOOKS="$root/ops/schemathesis/hooks.py" \
    "$tools/bin/schemathesis" --config-file "$root/ops/schemathesis/config.toml" \
    run "$url/api/v1/openapi.json" "$@" || status=$?

if grep -E -A2 'panicked|status=500' log; then
    die "the server failed on a request"
fi
ropewalk show "$rope" >/dev/null || die "the run lost its token or its rope, so part of it tested nothing"
[[ $status == 0 ]] || die "schemathesis found faults"

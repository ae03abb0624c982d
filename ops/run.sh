#!/usr/bin/env bash
# Builds and starts a server, and gives an empty library a demo clip.
set -euo pipefail
# shellcheck source=ops/common.sh
source "$(dirname "$0")/common.sh"

(($# == 3)) || die "usage: $0 DATA LISTEN release|debug"
data=$1 listen=$2 profile=$3

case $profile in
    release) cargo build --locked -p ropewalk --release ;;
    debug) cargo build --locked -p ropewalk ;;
    *) die "PROFILE is '$profile'; it must be release or debug" ;;
esac
ropewalk=$(ropewalk_binary "$profile")

# Prints what a JavaScript expression makes of `json`, the document on stdin.
from_json() { node -p "const json = JSON.parse(fs.readFileSync(0, 'utf8')); String($1)"; }

add_demo_clip() (
    count=$("$ropewalk" ls --limit 1 --json | from_json json.items.length) || exit
    ((count == 0)) || exit 0

    say "Making a demo clip"
    scratch=$(mktemp -d) || exit
    trap 'rm -rf "$scratch"' EXIT
    ffmpeg -nostdin -v error -f lavfi -i testsrc2=s=960x540:r=25:d=20 \
        -f lavfi -i sine=f=220:beep_factor=2:r=48000:d=20 \
        -c:v libx264 -preset veryfast -g 25 -c:a aac "$scratch/demo.mp4" || exit
    id=$("$ropewalk" upload "$scratch/demo.mp4" --title "Demo clip" --public --json | from_json json.id) || exit
    say "Watch it at $ROPEWALK_URL/watch/$id"
)

# Passes on the server's output, and acts on the two lines that say that it is ready.
greet() {
    local line
    while IFS= read -r line; do
        printf '%s\n' "$line"
        case $line in
            "Ropewalk is listening on "*) export ROPEWALK_URL=${line##* } ;;
            "The admin token is "*)
                # If it is in no file, the client looks in ROPEWALK_TOKEN.
                [[ $line != "The admin token is in "* ]] || export ROPEWALK_TOKEN_FILE=${line#* is in }
                add_demo_clip || say "The demo clip could not be added; the server runs without it"
                say "The library is at $ROPEWALK_URL. Ctrl-C stops the server."
                # Outlive Ctrl-C, so that the server can write until it has stopped.
                trap '' INT
                ;;
        esac
    done
}

# The server takes this process's place, so signals reach it once and its exit status is make's.
exec "$ropewalk" serve --data "$data" --listen "$listen" > >(greet)

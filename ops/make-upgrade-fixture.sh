#!/usr/bin/env bash
# Writes cli/tests/upgrade/releases/RELEASE with the debug build: a small data directory with every kind
# of record, a backup of it, and what it must play as. It needs curl, jq and ffmpeg.
set -euo pipefail
# shellcheck source=ops/common.sh
. "$(dirname "$0")/common.sh"

ropewalk=$(ropewalk_binary debug)
[[ -x $ropewalk ]] || die "run cargo build first"
release=$("$ropewalk" --version | cut -d' ' -f2)
target=$PWD/cli/tests/upgrade/releases/$release
[[ ! -e $target ]] || die "$target exists, and a release's directory is never rewritten"

work=$(mktemp -d)
server=
trap '[[ -z $server ]] || kill "$server"; rm -rf "$work"' EXIT
cd "$work"
mkdir out

ffmpeg() { command ffmpeg -nostdin -v error "$@"; }
clip() {
    ffmpeg -f lavfi -i "$1=s=64x36:r=5:d=3" -f lavfi -i sine=r=16000:d=3 -pix_fmt yuv420p \
        -c:v libx264 -crf 35 -g 5 -sc_threshold 0 -c:a aac -b:a 8k "$2"
}
# H.264 decodes to the same bytes everywhere.
frames() { ffmpeg -i "$1" -map 0:v -fps_mode passthrough -f framemd5 - | awk '!/^#/ { print $NF }'; }
clip testsrc2 talk.mp4
clip testsrc live.ts
ffmpeg -f lavfi -i color=teal:s=16x16 -frames:v 1 -update 1 out/poster.png
printf '1\n00:00:00,200 --> 00:00:00,800\nWelcome\n' >words.srt

unset "${!ROPEWALK_@}"
export ROPEWALK_TOKEN=upgrade-test-admin
# The catalog records its disk's absolute path, and this one names no place on any machine.
ROPEWALK_CLUSTER_KEY=upgrade-test-key "$ropewalk" serve --data /proc/self/cwd/out/data --listen 127.0.0.1:0 >announced 2>log &
server=$!
for _ in $(seq 600); do [[ -s announced ]] || sleep 0.1; done
ROPEWALK_URL=$(sed -n 's/^Ropewalk is listening on //p' announced)
[[ -n $ROPEWALK_URL ]] || die "the server did not start: $(cat log)"
export ROPEWALK_URL

say "Filling the library"
"$ropewalk" cluster set --replicas 1 --version-keep-s $((1000 * 365 * 86400))
talk=$("$ropewalk" upload talk.mp4 --title Talk --json | jq -r .id)
"$ropewalk" track subtitles "$talk" words.srt --language en
"$ropewalk" track poster "$talk" out/poster.png
"$ropewalk" edit delete "$talk" --start 1 --end 2
recording=$("$ropewalk" record --title Live --json <live.ts | jq -r '.rope // .id')
"$ropewalk" group add students
echo 'upgrade test password' | "$ropewalk" user add ada --group students --password
"$ropewalk" access "$talk" --play group:students
token=$("$ropewalk" token create player --user ada --scope play)
share=$("$ropewalk" share "$talk" --expires 3650d --json)
"$ropewalk" backup out/catalog.backup
kill "$server"
wait "$server"
server=

jq -n --arg talk "$talk" --arg recording "$recording" --arg token "$token" --argjson share "$share" \
    --arg original "$(frames talk.mp4)" --arg edited "$(frames talk.mp4 | sed 6,10d)" --arg live "$(frames live.ts)" \
    '{admin_token: env.ROPEWALK_TOKEN, token: $token, share: ($share | {secret, expires_at}),
      talk: $talk, recording: $recording,
      frames: ({original: $original, edited: $edited, recording: $live} | map_values(split("\n")))}' >out/expected.json
# These are made again at a start, and some describe the machine.
rm -f out/data/disk/probe out/data/catalog/{LOG*,OPTIONS-*,STAMP}
mkdir -p "$(dirname "$target")"
mv out "$target"
say "Wrote $target"

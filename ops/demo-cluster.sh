#!/usr/bin/env bash
# Runs three members, Prometheus and some viewers on loopback until Ctrl-C, and leaves nothing behind.
set -euo pipefail
# shellcheck source=ops/common.sh
source "$(dirname "$0")/common.sh"

readonly TITLES=4 VIEWERS=24

(($# == 2)) || die "usage: $0 release|debug PROMETHEUS_PORT"
ropewalk=$(ropewalk_binary "$1") prometheus=127.0.0.1:$2
[[ -x $ropewalk && -x $ropewalk-loadtest ]] || die "$ropewalk or its load tester is missing; run 'make demo-cluster'"
# Settings that are meant for a real cluster must not reach this one.
unset "${!ROPEWALK_@}"
export no_proxy=127.0.0.1 NO_PROXY=127.0.0.1

scratch=$(mktemp -d "${ropewalk%/*/*}/demo-cluster.XXXXXX")
finish() {
    trap '' INT TERM HUP
    local pid
    # Their data is thrown away, so nothing is gained by a clean stop.
    {
        for pid in $(jobs -p); do kill -KILL "$pid" || true; done
        wait
    } 2>/dev/null
    rm -rf "$scratch"
}
trap finish EXIT
trap 'exit 0' INT TERM HUP

# await NAME TEXT: waits until the process that was last started has written TEXT to its log.
await() {
    until grep -qs "$2" "$scratch/$1.log"; do
        kill -0 $! 2>/dev/null || die "$1 did not start: $(tail -n 3 "$scratch/$1.log")"
        sleep 0.2
    done
}

urls=()
for number in 1 2 3; do
    "$ropewalk" serve --data "$scratch/$number" --listen 127.0.0.1:0 --memory 256MiB \
        >"$scratch/member-$number.log" 2>&1 &
    await "member-$number" '^The admin token is'
    urls+=("$(sed -n 's/^Ropewalk is listening on //p' "$scratch/member-$number.log")")
    say "Member $number is at ${urls[-1]}, as process $!"
    ROPEWALK_CLUSTER_KEY=$(<"$scratch/1/cluster-key")
    export ROPEWALK_CLUSTER_KEY ROPEWALK_JOIN=${urls[0]}
done
export ROPEWALK_URL=${urls[0]} ROPEWALK_TOKEN_FILE=$scratch/1/admin-token

cp ops/prometheus/*.rules.yml "$scratch"
sed -e "s|http://127.0.0.1:8080|$ROPEWALK_URL|" -e 's/interval: 15s/interval: 5s/' \
    ops/prometheus/prometheus.yml >"$scratch/prometheus.yml"
prometheus --config.file="$scratch/prometheus.yml" --storage.tsdb.path="$scratch/prometheus" \
    --web.listen-address="$prometheus" >"$scratch/prometheus.log" 2>&1 &
await prometheus 'Server is ready'
say "Prometheus is at http://$prometheus/alerts"

say "Making $TITLES titles"
ffmpeg -nostdin -v error -f lavfi -i testsrc2=s=640x360:r=25:d=10 -f lavfi -i sine=r=48000:d=10 \
    -c:v libx264 -preset ultrafast -b:v 1500k -g 50 -c:a aac "$scratch/piece.mp4"
ffmpeg -nostdin -v error -stream_loop 11 -i "$scratch/piece.mp4" -c copy "$scratch/title.mp4"
for number in $(seq $TITLES); do
    line=$("$ropewalk" upload - --title "Demo $number" --public <"$scratch/title.mp4")
    echo "$ROPEWALK_URL/play/${line%% *}.mp4" >>"$scratch/urls"
done

say "$VIEWERS viewers come and go. The admin token is in $ROPEWALK_TOKEN_FILE"
say "Kill member 2 or 3 to see an alert. Ctrl-C stops everything."
for ((seed = 1; ; seed++)); do
    "$ropewalk-loadtest" viewers "$scratch/urls" --count $VIEWERS --ramp-s 30 --hold-s 60 --seek-share 0.25 \
        --seed $seed >"$scratch/viewers.log" 2>&1 &
    wait $! || die "the viewers failed: $(tail -n 3 "$scratch/viewers.log")"
done

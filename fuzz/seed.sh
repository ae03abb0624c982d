#!/bin/sh
# Makes small valid files for the fuzzer to start from. Needs ffmpeg.
set -eu
cd "$(dirname "$0")"
mkdir -p corpus/demux corpus/subtitles

printf '1\n00:00:01,000 --> 00:00:02,500\n{\\an8}<i>A &amp; <font color="red">b</font></i>\n\n' >corpus/subtitles/a.srt
printf 'WEBVTT\n\nSTYLE\n::cue {}\n\nNOTE\n\nid\n00:01.000 --> 00:05.000 line:0\nA <00:02.000>b\n\n%s\nC\n' \
    '00:02.000 --> 00:03.000' >corpus/subtitles/b.vtt
iconv -t UTF-16 corpus/subtitles/a.srt >corpus/subtitles/c.srt
for format in ass ttml; do
    ffmpeg -nostdin -v error -y -i corpus/subtitles/a.srt "corpus/subtitles/d.$format"
done
printf '0:00:01.000,0:00:02.000\nA[br]b\n\n' >corpus/subtitles/e.sbv

mkdir -p corpus/playlists corpus/tags
printf '#EXTM3U\n#EXT-X-MEDIA:%s\n#EXT-X-STREAM-INF:%s\nv\n\000#EXTM3U\n%b' \
    'TYPE=AUDIO,GROUP-ID="a",NAME="A",LANGUAGE="en",CHANNELS="2",URI="a"' \
    'BANDWIDTH=9,AVERAGE-BANDWIDTH=8,CODECS="Opus",AUDIO="a"' \
    '#EXT-X-VERSION:6\n#EXT-X-TARGETDURATION:4\n#EXT-X-MAP:URI="i"\n#EXTINF:4.0,\n0.m4s\n' >corpus/playlists/a

seed() {
    name=$1
    shift
    ffmpeg -nostdin -v error -y -f lavfi -i color=s=16x16:r=2:d=9 -f lavfi -i anullsrc=r=8000:cl=mono:d=2 \
        "$@" -g 4 "corpus/demux/$name"
}
seed plain.mov
seed text.mp4 -i corpus/subtitles/a.srt -c:s mov_text -movflags faststart
seed vp9.mp4 -c:v libvpx-vp9 -c:a libopus -frame_duration 60 -movflags faststart
seed av1.mp4 -c:v libaom-av1 -cpu-used 8 -af 'aselect=lt(t\,0.5)+gt(t\,1.5)'
seed ../tags/plain.mkv -t 1
seed fragments.mp4 -movflags frag_keyframe+delay_moov+negative_cts_offsets
printf ';FFMETADATA1\n[CHAPTER]\nTIMEBASE=1/1\nSTART=0\nEND=2\ntitle=One\n' >corpus/chapters.txt
seed chapters.mp4 -i corpus/chapters.txt -map_chapters 2 -c:a ac3 -ar 32000 -b:a 32k -t 1

mkdir -p corpus/live
seed ../live/avc.ts -c:v libx264 -c:a aac -t 3
seed ../live/hevc.ts -s 64x64 -c:v libx265 -x265-params log-level=none:info=0 -c:a libmp3lame -t 3
seed ../live/avc.flv -c:v libx264 -c:a aac -t 3
seed ../live/fragments.mp4 -movflags frag_keyframe+delay_moov -t 5

# One chunk: its length in octal, its type, and its body.
chunk() {
    printf '\003\0\0\0\0\0%b%b\001\0\0\0%b' "\\0$1" "\\0$2" "$3"
}
mkdir -p corpus/rtmp
number='\0\0\0\0\0\0\0\0\0'
{
    chunk 43 24 "\02\0\07connect$number\03\0\03app\02\0\04live\0\0\011"
    chunk 31 24 "\02\0\014createStream$number\05"
    chunk 30 24 "\02\0\07publish$number\05\02\0\01k"
    chunk 4 10 '\0257\0\022\020'
    chunk 4 10 '\0257\01ab'
} >corpus/rtmp/a

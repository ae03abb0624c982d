#!/bin/sh
# Prints scenes.txt: the size of each frame of twelve scenes, one scene a line, as Motion JPEG at
# 640x480 and 30 frames a second. Every frame is coded alone, so the scenes can be cut in any order.
set -eu
size=s=640x480:r=30
for scene in \
    "testsrc2=$size" \
    "testsrc=$size" \
    "smptebars=$size,noise=alls=8:allf=t" \
    "gradients=$size:n=6:seed=1:speed=0.05" \
    "mandelbrot=$size:maxiter=200" \
    "mandelbrot=$size:maxiter=200:start_scale=0.02" \
    "sierpinski=$size:seed=1" \
    "life=s=80x60:r=30:seed=1:ratio=0.3,scale=640:480" \
    "life=s=160x120:r=30:seed=2:mold=8,scale=640:480" \
    "cellauto=s=160x120:r=30:seed=1:rule=110,scale=640:480" \
    "testsrc2=$size,noise=alls=10:allf=t" \
    "testsrc2=$size,fade=out:0:90"
do
    ffmpeg -nostdin -v error -f lavfi -i "$scene" -frames:v 90 -pix_fmt yuvj420p -c:v mjpeg -q:v 8 -f framecrc - |
        awk -F', *' '!/^#/ { printf "%s%s", space, $5; space = " " } END { print "" }'
done

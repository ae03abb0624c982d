// Clips whose every frame shows its own number as black and white bars, and the means to read them.

import { execFileSync } from "node:child_process";
import { mkdtempSync, readFileSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";

import { expect, type Locator } from "@playwright/test";

export const FRAMES_PER_S = 10;
const BARS = 12;

/** An MP4 with B-frames and sound, padded to `bitrateBps`. */
export function makeClip(durationS: number, bitrateBps = 200_000): Buffer<ArrayBuffer> {
  const bars = `geq=lum='255*mod(floor(N/pow(2,X)),2)':cb=128:cr=128,scale=${BARS * 16}:108:flags=neighbor`;
  const directory = mkdtempSync(join(tmpdir(), "ropewalk-clip-"));
  const file = join(directory, "clip.mp4");
  try {
    const options = `-nostdin -v error
      -f lavfi -i color=s=${BARS}x2:r=${FRAMES_PER_S}:d=${durationS},${bars} -f lavfi -i sine=r=48000:d=${durationS}
      -c:v libx264 -preset veryfast -g 20 -sc_threshold 0 -x264-params nal-hrd=cbr:b-adapt=0
      -b:v ${bitrateBps} -maxrate ${bitrateBps} -bufsize ${bitrateBps} -c:a aac -b:a 32k`;
    execFileSync("ffmpeg", [...options.split(/\s+/), file]);
    return readFileSync(file);
  } finally {
    rmSync(directory, { recursive: true });
  }
}

/** The number of the frame that `video` shows. */
export function shownFrame(video: Locator): Promise<number> {
  return video.evaluate((video: HTMLVideoElement, bars) => {
    const context = new OffscreenCanvas(bars * 16, 16).getContext("2d");
    if (context === null) throw new Error("the browser has no 2D canvas");
    context.drawImage(video, 0, 0, bars * 16, 16);
    let frame = 0;
    for (let bar = 0; bar < bars; bar++) {
      const [red = 0] = context.getImageData(bar * 16 + 8, 8, 1, 1).data;
      if (red > 127) frame += 2 ** bar;
    }
    return frame;
  }, BARS);
}

/** Waits until the picture has moved on from the start. */
export async function expectPlaying(video: Locator): Promise<void> {
  await expect.poll(() => shownFrame(video)).toBeGreaterThan(2);
}

/** Pauses, seeks to the middle of a frame, and waits for exactly that frame. */
export async function expectSeek(video: Locator, frame: number): Promise<void> {
  await video.evaluate(
    (video: HTMLVideoElement, timeS) => {
      video.pause();
      video.currentTime = timeS;
    },
    (frame + 0.5) / FRAMES_PER_S,
  );
  await expect.poll(() => shownFrame(video)).toBe(frame);
}

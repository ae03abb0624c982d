// Clips whose every frame shows its own number as black and white bars, and the means to read them.

import { execFileSync } from "node:child_process";
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";

import { expect, type Locator } from "@playwright/test";

export const FRAMES_PER_S = 10;
const BARS = 12;

/** An MP4 with B-frames and sound, padded to `bitrateBps`. */
export function makeClip(
  durationS: number,
  bitrateBps = 200_000,
  moreOptions = "",
  { rate = FRAMES_PER_S, extension = "mp4", filter = "null" } = {},
): Buffer<ArrayBuffer> {
  const bars = `geq=lum='255*mod(floor(N/pow(2,X)),2)':cb=128:cr=128,scale=${BARS * 16}:108:flags=neighbor`;
  const directory = mkdtempSync(join(tmpdir(), "ropewalk-clip-"));
  const file = join(directory, `clip.${extension}`);
  try {
    const options = `-nostdin -v error
      -f lavfi -i color=s=${BARS}x2:r=${rate}:d=${durationS},${bars},${filter} -f lavfi -i sine=r=48000:d=${durationS}
      -c:v libx264 -preset veryfast -g 20 -sc_threshold 0 -x264-params nal-hrd=cbr:b-adapt=0
      -b:v ${bitrateBps} -maxrate ${bitrateBps} -bufsize ${bitrateBps} -c:a aac -b:a 32k ${moreOptions}`;
    execFileSync("ffmpeg", [...options.trim().split(/\s+/), file]);
    return readFileSync(file);
  } finally {
    rmSync(directory, { recursive: true });
  }
}

/** A clip of 20 s as Matroska, with two soundtracks, subtitles and chapters. */
export function makeFeature(): Buffer<ArrayBuffer> {
  const directory = mkdtempSync(join(tmpdir(), "ropewalk-clip-"));
  const chapter = (title: string, startS: number, endS: number) =>
    `[CHAPTER]\nTIMEBASE=1/1\nSTART=${startS}\nEND=${endS}\ntitle=${title}\n`;
  try {
    writeFileSync(join(directory, "clip.mp4"), makeClip(20));
    writeFileSync(join(directory, "words.srt"), "1\n00:00:00,000 --> 00:00:20,000\nGood morning\n");
    writeFileSync(
      join(directory, "chapters"),
      `;FFMETADATA1\n${chapter("Opening", 0, 12)}${chapter("Q & <b>A</b>", 12, 20)}`,
    );
    const options = `-nostdin -v error -i clip.mp4 -i words.srt -i chapters -map 0:v -map 0:a -map 0:a -map 1
      -map_chapters 2 -c copy -metadata:s:a:0 language=eng -metadata:s:a:1 language=fra -metadata:s:s language=eng
      -disposition:a:1 0 -disposition:s 0 feature.mkv`;
    execFileSync("ffmpeg", options.split(/\s+/), { cwd: directory });
    return readFileSync(join(directory, "feature.mkv"));
  } finally {
    rmSync(directory, { recursive: true });
  }
}

/** A PNG of one colour. */
export function makePicture(colour: string): Buffer<ArrayBuffer> {
  const options = `-nostdin -v error -f lavfi -i color=${colour}:s=160x90 -frames 1 -c png -f image2pipe -`;
  return Buffer.from(execFileSync("ffmpeg", options.split(" ")));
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

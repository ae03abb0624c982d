// Clips with marks that are both seen and heard, and what a recording of a player shows of them.

import { execFileSync } from "node:child_process";
import { readFileSync } from "node:fs";
import { join } from "node:path";

import { SCREEN } from "./desktop";

const MARK_S = 0.4;
const STEP_S = 0.02;

function ffmpeg(options: string): Buffer {
  return execFileSync("ffmpeg", `-nostdin -v error -y ${options}`.trim().split(/\s+/), {
    maxBuffer: 1 << 30,
  });
}

export interface Clip {
  durationS: number;
  marksS: number[];
  size?: string;
  framesPerS?: number;
  options?: string;
  /** Whether it is stored on its side, as a phone does. */
  isTurned?: boolean;
}

/** Blue, with a red square in its upper left. At each mark the square turns green, and a tone sounds. */
export function makeClip(folder: string, clip: Clip): Buffer<ArrayBuffer> {
  const { durationS, marksS, size = "320x180", framesPerS = 25, options = "", isTurned = false } = clip;
  const marked = marksS.map((atS) => `between(t\\,${atS}\\,${atS + MARK_S})`).join("+");
  const square = (colour: string) => `drawbox=12:12:64:64:${colour}:fill`;
  const [first, second] = [join(folder, "first.mp4"), join(folder, "second.mp4")];
  ffmpeg(`-f lavfi -i color=blue:s=${size}:r=${framesPerS}:d=${durationS}
    -f lavfi -i aevalsrc=sin(4000*t)*(${marked})/2:s=48000:d=${durationS}
    -vf ${square("red")},${square("lime")}:enable=${marked}${isTurned ? ",transpose=clock" : ""}
    -c:v libx264 -g ${framesPerS} -sc_threshold 0 -c:a aac ${options} ${first}`);
  if (isTurned) ffmpeg(`-i ${first} -c copy -metadata:s:v rotate=90 ${second}`);
  return readFileSync(isTurned ? second : first);
}

/** One mark, as a player gave it. */
export interface Mark {
  /** How much later it was heard than seen. */
  soundLateS: number;
  /** The width of the square over its height. */
  shape: number;
  isUpright: boolean;
}

type Box = [left: number, top: number, right: number, bottom: number];

/** The rows and columns of a screenshot in which one primary colour is common. */
function boxOf(pixels: Buffer, channel: number): Box | undefined {
  const [columns, rows] = [new Uint16Array(SCREEN.width / 2), new Uint16Array(SCREEN.height / 2)];
  for (let at = 0; at < pixels.length; at += 3) {
    const level = (offset: number) => pixels[at + ((channel + offset) % 3)] ?? 0;
    if (level(0) < 90 || 3 * Math.max(level(1), level(2)) > level(0)) continue;
    const [x, y] = [(at / 3) % columns.length, Math.floor(at / 3 / columns.length)];
    [columns[x], rows[y]] = [(columns[x] ?? 0) + 1, (rows[y] ?? 0) + 1];
  }
  const isLit = (count: number) => count >= 8;
  const box: Box = [
    columns.findIndex(isLit),
    rows.findIndex(isLit),
    columns.findLastIndex(isLit) + 1,
    rows.findLastIndex(isLit) + 1,
  ];
  return box[0] < 0 || box[1] < 0 ? undefined : box;
}

function timesOf(file: string, stream: string): number[] {
  const options = [
    "-v",
    "error",
    "-select_streams",
    stream,
    "-show_entries",
    "packet=pts_time",
    "-of",
    "csv=p=0",
    file,
  ];
  return execFileSync("ffprobe", options, { encoding: "utf8" }).trim().split("\n").map(parseFloat);
}

/** When each tone began. */
function tonesIn(file: string): number[] {
  const [startS = 0] = timesOf(file, "a");
  const options = `-i ${file} -map 0:a -af asetpts=PTS-STARTPTS,aresample=8000:async=1:min_hard_comp=${STEP_S} -ac 1 -f s8 -`;
  const tonesS: number[] = [];
  let lastS = -Infinity;
  new Int8Array(ffmpeg(options)).forEach((sample, number) => {
    if (Math.abs(sample) < 10) return;
    if (number / 8000 - lastS > MARK_S / 2) tonesS.push(startS + number / 8000);
    lastS = number / 8000;
  });
  return tonesS;
}

/** Every mark that a recording of the desktop shows, judged by its screenshots. */
export function marksIn(file: string): Mark[] {
  const frameBytes = (SCREEN.width * SCREEN.height * 3) / 4;
  const pixels = ffmpeg(`-i ${file} -map 0:v -fps_mode passthrough -pix_fmt rgb24 -f rawvideo -`);
  const [tonesS, marks] = [tonesIn(file), [] as Mark[]];
  const frame = (number: number) => pixels.subarray(number * frameBytes, (number + 1) * frameBytes);
  let wasMarked = false;
  timesOf(file, "v").forEach((seenS, number) => {
    const isMarked = boxOf(frame(number), 1) !== undefined;
    // The first may have been taken while the screen was being drawn.
    const [square, picture] =
      isMarked && !wasMarked ? [boxOf(frame(number + 1), 1), boxOf(frame(number + 1), 2)] : [];
    wasMarked = isMarked;
    if (!square || !picture) return;
    const [soundLateS = Infinity] = tonesS.map((it) => it - seenS).sort((a, b) => Math.abs(a) - Math.abs(b));
    const isUpright =
      square[0] - picture[0] < picture[2] - square[2] && square[1] - picture[1] < picture[3] - square[3];
    marks.push({ soundLateS, shape: (square[2] - square[0]) / (square[3] - square[1]), isUpright });
  });
  return marks;
}

// Edited ropes in Chromium: every player plays through their seams, and seeks to either side of each.

import { expect, type Locator } from "@playwright/test";

import { expectSeek, FRAMES_PER_S, makeClip, shownFrame } from "./clip";
import { test } from "./fixtures";
import { PLAYERS } from "./players";
import { answer, type Schemas, type Server } from "./server";

const clip = makeClip(12);
// The same frames, with other parameter sets.
const other = makeClip(12, 900_000);

/** Pieces of the two clips, one of them twice and two of them cut between keyframes. */
const PIECES = [
  [0, 20],
  [80, 100],
  [43, 67],
  [80, 100],
  [105, 120],
] as const;
const FRAMES = PIECES.flatMap(([start, end]) => Array.from({ length: end - start }, (_, n) => start + n));

async function montage(server: Server): Promise<Schemas["Rope"]> {
  const first = await server.upload(clip, "First", "public");
  const second = await server.upload(other, "Second", "public");
  const ops = PIECES.map(([start, end], place) => {
    const times = { start_s: start / FRAMES_PER_S, end_s: end / FRAMES_PER_S };
    const rope = (place % 2 === 0 ? first : second).id;
    return place === 0 ? { op: "substring", ...times } : { op: "concat", with: { rope, ...times } };
  });
  return answer(server.request("POST", `/ropes/${first.id}/edits`, { ops, exact: true }));
}

async function expectAt(video: Locator, place: number): Promise<void> {
  await video.evaluate(
    (video: HTMLVideoElement, timeS) => {
      video.pause();
      video.currentTime = timeS;
    },
    (place + 0.5) / FRAMES_PER_S,
  );
  await expect.poll(() => shownFrame(video)).toBe(FRAMES[place]);
}

for (const { name, ending, play } of PLAYERS) {
  test(`${name} plays and seeks across seams`, async ({ page, server }) => {
    const { id, duration_s } = await montage(server);
    expect(duration_s).toBeCloseTo(FRAMES.length / FRAMES_PER_S);
    const video = await play(page, `${server.url}/play/${id}.${ending}`);

    await video.evaluate((video: HTMLVideoElement) => (video.playbackRate = 2));
    await expect(video).toHaveJSProperty("ended", true);
    await expect.poll(() => shownFrame(video)).toBe(FRAMES.at(-1));
    await expect(video).toHaveJSProperty("error", null);

    const seams = FRAMES.flatMap((frame, place) =>
      place > 0 && FRAMES[place - 1] !== frame - 1 ? [place] : [],
    );
    expect(seams).toHaveLength(PIECES.length - 1);
    for (const seam of seams.reverse()) {
      await expectAt(video, seam - 1);
      await expectAt(video, seam);
    }
    await expectSeek(video, 7);
  });
}

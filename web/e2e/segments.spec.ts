import { execFileSync } from "node:child_process";

import { expect, type Locator } from "@playwright/test";

import { expectPlaying, expectSeek, FRAMES_PER_S, makeClip, shownFrame } from "./clip";
import { test } from "./fixtures";
import { PLAYERS, playWithHlsJs } from "./players";
import { answer, type Schemas } from "./server";

const DURATION_S = 20;
const clip = makeClip(DURATION_S);

/** The clip in Matroska, after ffmpeg has done `options` to it. */
function remade(options: string): Buffer<ArrayBuffer> {
  const command = `-v error -read_ahead_limit -1 -i cache:pipe:0 ${options} -f matroska -`;
  return execFileSync("ffmpeg", command.split(" "), { input: clip, maxBuffer: 1 << 26 });
}

async function expectEnd(video: Locator): Promise<void> {
  await video.evaluate((video: HTMLVideoElement) => video.play());
  await expect(video).toHaveJSProperty("ended", true);
  await expect.poll(() => shownFrame(video)).toBe(DURATION_S * FRAMES_PER_S - 1);
  await expect(video).not.toHaveJSProperty("webkitAudioDecodedByteCount", 0);
}

for (const { name, ending, play } of PLAYERS.filter(({ ending }) => ending !== "mp4")) {
  test(`${name} plays, seeks and reaches the end on one reservation`, async ({ page, server }) => {
    const { id } = await server.upload(clip, "Lecture", "public");
    const video = await play(page, `${server.url}/play/${id}.${ending}`);
    await expectPlaying(video);
    for (const frame of [137, 40, 61, 185]) await expectSeek(video, frame);
    expect(await server.reservations()).toBe(1);
    await expectEnd(video);
  });
}

test("HEVC with AC-3, which the browser can't decode, plays in every player", async ({ page, server }) => {
  const file = remade("-c:v libx265 -preset ultrafast -x265-params log-level=none:keyint=20 -c:a ac3");
  const { id } = await server.upload(file, "From a camera", "public");
  for (const { ending, play } of PLAYERS) {
    const video = await play(page, `${server.url}/play/${id}.${ending}`);
    await expectPlaying(video);
    await expect(video).not.toHaveJSProperty("webkitAudioDecodedByteCount", 0);
  }
});

test("hls.js switches rendition, language and subtitles within one session", async ({ page, server }) => {
  const languages = "-map 0:v -map 0:a -map 0:a -metadata:s:a:0 language=eng -metadata:s:a:1 language=fra";
  const file = remade(`${languages} -s 854x480 -c:v libx264 -preset ultrafast -g 20 -c:a copy`);
  const { id } = await answer<Schemas["Rope"]>(
    server.request("POST", "/ropes?public=true&ladder=true", new Blob([file])),
  );
  const subtitles = new Blob(["1\n00:00:01,000 --> 00:00:19,000\nGrüß Gott\n"]);
  await answer(server.request("POST", `/ropes/${id}/subtitles?language=de`, subtitles));
  const session = await answer<Schemas["Session"]>(server.request("POST", "/sessions", { rope: id }));

  const video = await playWithHlsJs(page, session.hls_url);
  await expectPlaying(video);
  const heights = await page.evaluate(() => window.hls.levels.map((level) => level.height));
  expect(heights.length).toBeGreaterThan(1);
  for (const [level, height] of heights.entries()) {
    await page.evaluate((level) => (window.hls.currentLevel = level), level);
    // A paused picture changes only with a seek, and the first may come before the switch.
    await expect(async () => {
      await expectSeek(video, 50 + 10 * level);
      expect(await video.evaluate((video: HTMLVideoElement) => video.videoHeight)).toBe(height);
    }).toPass();
  }

  expect(await page.evaluate(() => window.hls.audioTracks.map((track) => track.lang))).toEqual(["en", "fr"]);
  await page.evaluate(() => {
    window.hls.audioTrack = 1;
    window.hls.subtitleTrack = 0;
  });
  const cues = (video: HTMLVideoElement) =>
    [...video.textTracks].flatMap((track) =>
      [...(track.activeCues ?? [])].map((cue) => (cue as VTTCue).text),
    );
  await video.evaluate((video: HTMLVideoElement) => video.play());
  await expect.poll(() => video.evaluate(cues)).toEqual(["Grüß Gott"]);
  expect(await server.reservations()).toBe(1);
  await expectSeek(video, 190);
  await expectEnd(video);
});

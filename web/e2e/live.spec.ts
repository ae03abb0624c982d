import { spawn } from "node:child_process";
import { once } from "node:events";
import { writeFile } from "node:fs/promises";

import { expect } from "@playwright/test";

import { expectSeek, FRAMES_PER_S, makeClip, shownFrame } from "./clip";
import { test } from "./fixtures";
import { playWithHlsJs } from "./players";

const DURATION_S = 30;

interface Recording {
  id: string;
  rope: string;
  state: string;
  push_url: string;
  duration_s: number;
}

const CONTAINERS = {
  "MPEG-TS": "-f mpegts",
  "fragmented MP4": "-f mp4 -movflags frag_keyframe+delay_moov",
};

for (const [container, flags] of Object.entries(CONTAINERS)) {
  test(`hls.js follows a recording in ${container}, seeks to its start and plays to its end`, async ({
    page,
    server,
  }, info) => {
    test.slow();
    const clip = info.outputPath("clip.mp4");
    await writeFile(clip, makeClip(DURATION_S));
    const started = await server.request("POST", "/recordings", { public: true, max_bitrate_bps: 1e6 });
    const { id, rope, push_url } = (await started.json()) as Recording;
    const status = async () => (await (await server.request("GET", `/recordings/${id}`)).json()) as Recording;

    const options = `-c copy ${flags} -method PUT ${push_url}`.split(" ");
    const encoder = spawn("ffmpeg", ["-nostdin", "-v", "error", "-re", "-i", clip, ...options], {
      env: { PATH: process.env.PATH },
    });
    const [startedAtMs, exit] = [Date.now(), once(encoder, "exit")];
    try {
      await expect.poll(async () => (await status()).duration_s, { timeout: 60_000 }).toBeGreaterThan(11);
      const video = await playWithHlsJs(page, `${server.url}/play/${rope}.m3u8`);

      // It plays on into media that did not exist when it began.
      const recordedFrames = (await status()).duration_s * FRAMES_PER_S;
      await expect.poll(() => shownFrame(video), { timeout: 30_000 }).toBeGreaterThan(recordedFrames);
      const behindS = (Date.now() - startedAtMs) / 1000 - (await shownFrame(video)) / FRAMES_PER_S;
      info.annotations.push({ type: "seconds behind the encoder", description: behindS.toFixed(1) });
      expect(behindS).toBeLessThan(10);

      expect((await status()).state).toBe("recording");
      await expectSeek(video, 3);

      expect(await exit).toEqual([0, null]);
      await expect.poll(async () => (await status()).state).toBe("finished");
      await expect.poll(() => page.evaluate(() => window.hls.latestLevelDetails?.live)).toBe(false);
      await video.evaluate((video: HTMLVideoElement, timeS) => {
        video.currentTime = timeS;
        return video.play();
      }, DURATION_S - 2);
      await expect(video).toHaveJSProperty("ended", true);
      expect(await shownFrame(video)).toBe(DURATION_S * FRAMES_PER_S - 1);
    } finally {
      encoder.kill("SIGKILL");
    }
  });
}

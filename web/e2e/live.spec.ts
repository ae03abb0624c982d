import { execFileSync } from "node:child_process";
import { once } from "node:events";
import { writeFile } from "node:fs/promises";
import { type IncomingMessage, request } from "node:http";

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
    const terms = { public: true, max_bitrate_bps: 1e7, reconnect_timeout_s: 600 };
    const started = await server.request("POST", "/recordings", terms);
    const { id, rope, push_url } = (await started.json()) as Recording;
    const status = async () => (await (await server.request("GET", `/recordings/${id}`)).json()) as Recording;

    // The test hands the stream over part by part, so the recording can't end before the player is ready.
    const options = `-c copy ${flags} -`.split(" ");
    const stream = execFileSync("ffmpeg", ["-nostdin", "-v", "error", "-i", clip, ...options], {
      maxBuffer: 16 << 20,
    });
    const at = (timeS: number) => Math.floor((stream.length * timeS) / DURATION_S);
    const encoder = request(push_url, { method: "PUT" });
    const answered = once(encoder, "response") as Promise<[IncomingMessage]>;
    answered.catch(() => undefined); // A failed test cuts the push off, and has its own error.
    try {
      encoder.write(stream.subarray(0, at(16)));
      await expect.poll(async () => (await status()).duration_s).toBeGreaterThan(11);
      const video = await playWithHlsJs(page, `${server.url}/play/${rope}.m3u8`);
      await expect.poll(() => video.evaluate(({ played }: HTMLVideoElement) => played.length)).toBe(1);
      const joinedAtS = await video.evaluate(({ played }: HTMLVideoElement) => played.start(0));
      const listedS = await page.evaluate(() => window.hls.latestLevelDetails?.edge ?? Infinity);
      expect(listedS - joinedAtS).toBeLessThan(10);

      // It plays on into media that did not exist when it began.
      encoder.write(stream.subarray(at(16), at(26)));
      await expect.poll(() => shownFrame(video), { timeout: 60_000 }).toBeGreaterThan(17 * FRAMES_PER_S);

      expect((await status()).state).toBe("recording");
      await expectSeek(video, 3);

      encoder.end(stream.subarray(at(26)));
      expect((await answered)[0].statusCode).toBe(204);
      await expect.poll(async () => (await status()).state).toBe("finished");
      await expect.poll(() => page.evaluate(() => window.hls.latestLevelDetails?.live)).toBe(false);
      await video.evaluate((video: HTMLVideoElement, timeS) => {
        video.currentTime = timeS;
        return video.play();
      }, DURATION_S - 2);
      await expect(video).toHaveJSProperty("ended", true);
      expect(await shownFrame(video)).toBe(DURATION_S * FRAMES_PER_S - 1);
    } finally {
      encoder.destroy();
    }
  });
}

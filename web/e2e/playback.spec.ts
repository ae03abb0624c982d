import { expect } from "@playwright/test";

import { expectPlaying, expectSeek, FRAMES_PER_S, makeClip, shownFrame } from "./clip";
import { chooseFile, signIn, test } from "./fixtures";
import { embed } from "./players";

const clip = makeClip(20);

test("an upload survives kill -9, then plays, seeks and reaches its end", async ({ page, server }) => {
  await signIn(page, server);
  await chooseFile(page, "First lecture.mp4", clip);
  await expect(page.getByRole("link", { name: /^0:20 First lecture$/ })).toBeVisible();

  await server.kill();
  await server.start();
  await page.goto(server.url);
  await page.getByRole("link", { name: /^0:20 First lecture$/ }).click();

  const video = page.locator("video");
  await expectPlaying(video);
  await expect(page).toHaveTitle("First lecture · Ropewalk");
  for (const frame of [137, 40, 61, 185]) await expectSeek(video, frame);

  await video.evaluate((video: HTMLVideoElement) => video.play());
  await expect(video).toHaveJSProperty("ended", true);
  await expect.poll(() => shownFrame(video)).toBe(20 * FRAMES_PER_S - 1);
});

test("a stranger plays a public rope, on its page and in a bare video element", async ({ page, server }) => {
  const { id } = await server.upload(clip, "Open day", "public");

  await page.goto(`${server.url}/watch/${id}`);
  await expectPlaying(page.locator("video"));
  await expect(page.getByRole("heading", { name: "Open day" })).toBeVisible();

  const video = await embed(page, `${server.url}/play/${id}.mp4`);
  await expectPlaying(video);
  await expectSeek(video, 153);
});

test("a stranger cannot play a private rope", async ({ page, server }) => {
  const { id } = await server.upload(clip, "Board meeting", "private");

  await page.goto(`${server.url}/watch/${id}`);
  await expect(page.getByRole("alert")).toContainText("private");
  await expect(page.locator("body")).not.toContainText("Board meeting");

  const answer = page.waitForResponse(/\/play\//);
  const video = await embed(page, `${server.url}/play/${id}.mp4`);
  expect((await answer).status()).toBe(404);
  await expect(video).not.toHaveJSProperty("error", null);
  expect(await server.reservations()).toBe(0);
});

test("a login that no longer works does not bar a public rope", async ({ page, server }) => {
  const { id } = await server.upload(clip, "Open day", "public");
  await page.context().addCookies([{ name: "ropewalk_login", value: "stale", url: server.url }]);
  await page.goto(`${server.url}/watch/${id}`);
  await expectPlaying(page.locator("video"));
});

for (const kind of ["m3u8", "mp4"]) {
  test(`a browser without Media Source Extensions plays the ${kind}`, async ({ page, server }) => {
    const { id } = await server.upload(clip, "Open day", "public");
    await page.addInitScript((kind) => {
      Reflect.deleteProperty(window, "MediaSource");
      if (kind === "mp4") HTMLMediaElement.prototype.canPlayType = () => "";
      // A busy page hears of the metadata only once playback has begun.
      const postpone = (event: Event) => {
        if (!event.isTrusted) return;
        event.stopPropagation();
        const video = event.target as HTMLVideoElement;
        const tell = () => {
          // Chromium's `played` also counts a jump that was asked for before the metadata.
          video.dataset.firstS = String(video.currentTime);
          video.dispatchEvent(new Event("loadedmetadata"));
        };
        video.addEventListener("timeupdate", tell, { once: true });
      };
      addEventListener("loadedmetadata", postpone, { capture: true });
    }, kind);
    await page.goto(`${server.url}/watch/${id}?t=6`);
    const video = page.locator("video");
    const hasHls = await video.evaluate((video: HTMLVideoElement) =>
      video.canPlayType("application/vnd.apple.mpegurl"),
    );
    if (kind === "m3u8" && hasHls === "") {
      const why = "this Chromium has no HLS of its own; set CHROMIUM to one that has";
      console.warn(`SKIPPED: native HLS in playback.spec.ts, because ${why}`);
      test.skip(true, why);
    }
    await expect(video).toHaveAttribute("src", new RegExp(`/stream/.*\\.${kind}$`));
    await expect
      .poll(() => video.evaluate((video: HTMLVideoElement) => video.currentTime))
      .toBeGreaterThan(6.3);
    await expect(video).toHaveAttribute("data-first-s", /./);
    expect(Number(await video.getAttribute("data-first-s"))).toBeGreaterThan(5);
  });
}

test("a viewer who seeks many times holds one reservation", async ({ page, server }) => {
  // Too large for the browser to fetch whole, so that seeks become requests.
  const { id } = await server.upload(makeClip(120, 8_000_000), "Long", "public");
  const ranges = new Set<string | undefined>();
  page.on("request", (request) => {
    if (request.url().includes("/stream/")) ranges.add(request.headers().range ?? request.url());
  });

  async function seekAround() {
    const video = page.locator("video");
    ranges.clear();
    await expectPlaying(video);
    for (const frame of [1105, 303, 907, 511, 1009, 205, 707, 415, 813, 611]) {
      await expectSeek(video, frame);
      expect(await server.reservations()).toBe(1);
    }
    expect(ranges.size).toBeGreaterThan(5);
  }

  await page.goto(`${server.url}/watch/${id}`);
  await seekAround();
  await page.goto(server.url);
  await expect.poll(() => server.reservations()).toBe(0);
  await embed(page, `${server.url}/play/${id}.mp4`);
  await seekAround();
});

import { spawn } from "node:child_process";

import { expect, type Page } from "@playwright/test";

import { expectPlaying, expectSeek, makeClip, makeFeature, makePicture, shownFrame } from "./clip";
import { button, test } from "./fixtures";
import { answer, type Schemas } from "./server";

async function choose(page: Page, setting: string, choice: string): Promise<void> {
  await page.locator("video").hover({ position: { x: 20, y: 80 } });
  await page.locator("media-settings-menu-button").click();
  await page.getByRole("menuitem", { name: setting }).click();
  await page.getByRole("menuitemradio", { name: choice, exact: true }).click();
  await page.getByRole("heading", { level: 1 }).click();
  await expect(page.locator("media-settings-menu")).toBeHidden();
}

test("a shared title has its menus, chapters, thumbnails and slides", async ({ page, server }) => {
  const { id } = await answer<Schemas["Rope"]>(
    server.request("POST", "/ropes?ladder=54", new Blob([makeFeature()])),
  );
  for (const [atS, colour] of [
    [0, "red"],
    [10, "blue"],
  ] as const) {
    await answer(server.request("POST", `/ropes/${id}/slides?at_s=${atS}`, new Blob([makePicture(colour)])));
  }
  const { watch_url } = await answer<Schemas["IssuedShare"]>(
    server.request("POST", `/ropes/${id}/shares`, {}),
  );
  await page.goto(watch_url);
  const video = page.locator("video");
  await expectPlaying(video);
  await expectSeek(video, 10);
  await expect(page.getByAltText("Slide 1 of 2")).toHaveJSProperty("naturalWidth", 160);

  await page.locator("media-captions-menu-button").click();
  await page.getByRole("menuitemradio", { name: "English" }).click();
  const shownText = ({ textTracks }: HTMLVideoElement) =>
    [...textTracks]
      .filter(({ mode }) => mode === "showing")
      .map(({ cues }) => (cues?.[0] as VTTCue | undefined)?.text);
  await expect.poll(() => video.evaluate(shownText)).toEqual(["Good morning"]);

  const sheet = page.waitForResponse(/sprite-0\.jpg/);
  await page.locator("media-time-range").hover();
  expect((await sheet).ok()).toBe(true);
  await expect(page.locator("media-preview-thumbnail")).toBeVisible();

  const french = page.waitForRequest(/t3-\d+\.m4s/);
  await choose(page, "Audio", "French");
  await french;

  const faster = page.waitForResponse(
    (response) => response.request().postData() === '{"op":"speed","speed":1.5}',
  );
  await choose(page, "Speed", "1.5x");
  expect(await (await faster).json()).toMatchObject({ speed: 1.5 });

  await choose(page, "Chapters", "Q & <b>A</b>");
  await expect.poll(() => shownFrame(video)).toBeGreaterThanOrEqual(119);
  await expect(page.getByAltText("Slide 2 of 2")).toBeVisible();
  await page.getByRole("region", { name: "Chapters" }).getByRole("button", { name: "Opening" }).click();
  await expect.poll(() => shownFrame(video)).toBe(0);

  for (const lines of [108, 54]) {
    await choose(page, "Quality", `${lines}p`);
    await expectSeek(video, 100 + lines / 2);
    await expect(video).toHaveJSProperty("videoHeight", lines);
  }
});

test("keys work at once, a link leads to its moment, and a title resumes where it was left", async ({
  page,
  server,
}) => {
  const { id } = await server.upload(makeClip(30), "Lecture", "public");
  const url = `${server.url}/watch/${id}`;
  const video = page.locator("video");
  const startS = () =>
    video.evaluate(({ played }: HTMLVideoElement) => (played.length > 0 ? Math.floor(played.start(0)) : -1));
  await page.goto(url);
  await expectPlaying(video);
  await page.keyboard.press("Space");
  await expect(video).toHaveJSProperty("paused", true);
  const wasMuted = await video.evaluate(({ muted }: HTMLVideoElement) => muted);
  await page.keyboard.press("m");
  await expect(video).toHaveJSProperty("muted", !wasMuted);
  await page.keyboard.press("4");
  await expect.poll(() => shownFrame(video)).toBe(120);
  await page.keyboard.press("ArrowRight");
  await expect.poll(() => shownFrame(video)).toBe(170);
  await page.locator("media-pip-button").click();
  await expect.poll(() => page.evaluate(() => document.pictureInPictureElement?.tagName)).toBe("VIDEO");
  await page.evaluate(() => document.exitPictureInPicture());

  await page.context().grantPermissions(["clipboard-read", "clipboard-write"]);
  await button(page, "Copy link to this moment").click();
  await expect.poll(() => page.evaluate(() => navigator.clipboard.readText())).toBe(`${url}?t=17`);

  await page.reload();
  await expect.poll(startS).toBe(17);
  await button(page, "Start over").click();
  await expect.poll(startS).toBe(0);
  await page.goto(`${url}?t=0:09`);
  await expect.poll(startS).toBe(9);
});

test("a recording plays while it grows, and the player sees it end", async ({ page, server }) => {
  const { id, rope, push_url } = await answer<Schemas["Recording"]>(
    server.request("POST", "/recordings", { public: true }),
  );
  await page.goto(`${server.url}/watch/${rope}`);
  await expect(page.getByText("The recording has not started")).toBeVisible();

  const options = "-v error -readrate 2 -f mp4 -i - -c copy -f mpegts -method PUT";
  const encoder = spawn("ffmpeg", [...options.split(" "), push_url ?? ""], {
    stdio: ["pipe", "ignore", "inherit"],
  });
  try {
    encoder.stdin.on("error", () => undefined).end(makeClip(120, 50_000, "-movflags faststart"));
    const video = page.locator("video");
    await expectPlaying(video);
    const lengthS = await video.evaluate((video: HTMLVideoElement) => video.duration);
    await expect
      .poll(() => video.evaluate((video: HTMLVideoElement) => video.duration))
      .toBeGreaterThan(lengthS);
    await expect(page.locator("button.live")).toHaveJSProperty("hidden", false);
    await server.request("DELETE", `/recordings/${id}`);
    await expect(page.locator("button.live")).toHaveJSProperty("hidden", true);
  } finally {
    encoder.kill("SIGKILL");
  }
});

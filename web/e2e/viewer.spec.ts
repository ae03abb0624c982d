// What the player keeps for a viewer: their place, their version and their choices.

import { expect, type Page } from "@playwright/test";

import { expectPlaying, expectSeek, makeClip, makeFeature, shownFrame } from "./clip";
import { button, test } from "./fixtures";
import { answer, type Schemas } from "./server";

const startS = (page: Page) =>
  page
    .locator("video")
    .evaluate(({ played }: HTMLVideoElement) => (played.length > 0 ? Math.floor(played.start(0)) : -1));

test.describe("on a server with room for few", () => {
  test.use({ serverFlags: ["--network-rate", "10Mbit/s"] });

  test("a viewer who came by a link and waited plays without a click, and is offered the sound", async ({
    page,
    server,
  }) => {
    const { id } = await server.upload(makeClip(40, 2_000_000), "Popular", "public");
    const open = () => server.request("POST", "/sessions", { rope: id });
    const first = await answer<Schemas["Session"]>(open());
    await expect.poll(async () => (await open()).status, { intervals: [0] }).toBe(503);

    // Any look into the page would count as a click, so only its requests are watched.
    const refused = page.waitForResponse((response) => response.status() === 503);
    await page.goto(`${server.url}/watch/${id}`);
    await refused;
    const playing = page.waitForRequest((request) => request.postData() === '{"op":"resume"}');
    await server.request("DELETE", `/sessions/${first.id}`);
    await playing;
    await expectPlaying(page.locator("video"));
    await button(page, "Turn the sound on").click();
    await expect(page.locator("video")).toHaveJSProperty("muted", false);
    await expect(button(page, "Turn the sound on")).toBeHidden();
  });
});

test("the player waits as long as a busy node may take to admit it, and not for ever", async ({
  page,
  server,
}) => {
  const { id } = await server.upload(makeClip(4), "Lecture", "public");
  await page.clock.install();
  await page.route(/sessions$/, () => undefined);
  const asked = page.waitForRequest(/sessions$/);
  await page.goto(`${server.url}/watch/${id}`);
  await asked;
  await page.clock.runFor(46_000);
  expect(await page.locator(".cover").innerText()).toContain("Getting ready");
  expect((await asked).failure()).toBeNull();
  await page.clock.runFor(15_000);
  await expect(page.locator(".cover")).toContainText("It can't start just yet", { timeout: 5000 });
});

test("after an edit and a restart, a viewer goes on in the version that they opened", async ({
  page,
  server,
}) => {
  const { id } = await server.upload(makeClip(120), "Lecture", "public");
  const video = page.locator("video");
  await page.goto(`${server.url}/watch/${id}`);
  await expectPlaying(video);
  await answer(server.request("POST", `/ropes/${id}/edits`, { op: "delete", end_s: 20 }));
  await server.kill();
  const seeking = expectSeek(video, 800);
  await expect(page.getByText("Reconnecting…")).toBeVisible();
  await server.start();
  await seeking;
  await expect(page.getByRole("alert")).toHaveCount(0);

  // The saved place is the same picture, which now comes 20 s sooner.
  await page.reload();
  await expect.poll(() => startS(page)).toBe(60);
  expect(await shownFrame(video)).toBeGreaterThanOrEqual(800);
});

test("a link's time gives way to the saved place, and Space plays after any click", async ({
  page,
  server,
}) => {
  const { id } = await server.upload(makeClip(40), "Lecture", "public");
  const video = page.locator("video");
  await page.goto(`${server.url}/watch/${id}?t=8`);
  await expect.poll(() => startS(page)).toBe(8);
  await expectSeek(video, 200);
  await page.reload();
  await expect.poll(() => startS(page)).toBe(20);

  for (const clicked of [page.locator("media-mute-button"), page.getByText("Keyboard shortcuts")]) {
    await video.hover({ position: { x: 20, y: 80 } });
    await clicked.click();
    for (const paused of [true, false]) {
      await page.keyboard.press("Space");
      // The controls learn of it a moment after the video does, and the next key goes to them.
      await expect(page.locator("media-controller[mediapaused]")).toHaveCount(Number(paused));
      await expect(video).toHaveJSProperty("paused", paused);
    }
  }
});

test.describe("on a phone", () => {
  test.use({ viewport: { width: 375, height: 700 } });

  test("subtitles and speed are remembered, and subtitles can be read above the controls", async ({
    page,
    server,
  }) => {
    const { id } = await server.upload(makeFeature(), "Lecture", "public");
    const video = page.locator("video");
    await page.goto(`${server.url}/watch/${id}`);
    await expectPlaying(video);
    await expectSeek(video, 10);
    await page.locator("media-captions-menu-button").click();
    await page.getByRole("menuitemradio", { name: "English" }).click();
    await video.evaluate((video: HTMLVideoElement) => (video.playbackRate = 1.5));
    await expect
      .poll(() =>
        page.evaluate(() => ["speed", "subtitles"].map((key) => localStorage.getItem(`ropewalk.${key}`))),
      )
      .toEqual(["1.5", '"English"']);
    await page.reload();
    await expectPlaying(video);
    await expectSeek(video, 10);
    await expect(video).toHaveJSProperty("playbackRate", 1.5);

    // Only the browser's own tools can see where it draws a cue.
    const tools = await page.context().newCDPSession(page);
    const cueEdges = async () => {
      await tools.send("DOM.getDocument");
      const { searchId, resultCount } = await tools.send("DOM.performSearch", {
        query: '[pseudo="cue"]',
        includeUserAgentShadowDOM: true,
      });
      if (resultCount === 0) return [];
      const { nodeIds } = await tools.send("DOM.getSearchResults", { searchId, fromIndex: 0, toIndex: 1 });
      return (await tools.send("DOM.getBoxModel", { nodeId: nodeIds[0] })).model.border;
    };
    await expect.poll(cueEdges).toHaveLength(8);
    const [, top = 0, , , , bottom = 0] = await cueEdges();
    expect(bottom - top).toBeGreaterThan(15);
    expect(bottom).toBeLessThanOrEqual((await page.locator("media-time-range").boundingBox())?.y ?? 0);
  });
});

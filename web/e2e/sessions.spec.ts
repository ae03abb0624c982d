import { expect, type Page, type Route } from "@playwright/test";

import { expectPlaying, makeClip, shownFrame } from "./clip";
import { button, signIn, test } from "./fixtures";
import { answer, type Schemas } from "./server";

const clip = makeClip(20, 2_000_000);

async function watch(page: Page, url: string): Promise<Schemas["Session"]> {
  const opened = page.waitForResponse(/\/sessions$/);
  await page.goto(url);
  return (await (await opened).json()) as Schemas["Session"];
}

test("the player renews its lease in time, and stops its session when it closes", async ({
  page,
  server,
}) => {
  const { id } = await server.upload(clip, "Lecture", "public");
  await page.clock.install();
  const session = await watch(page, `${server.url}/watch/${id}`);
  await expectPlaying(page.locator("video"));

  const renewal = page.waitForResponse((response) => response.request().postData() === '{"op":"renew"}');
  await page.clock.runFor((session.lease_s * 1000) / 2);
  expect((await renewal).ok()).toBe(true);
  expect(await server.reservations()).toBe(1);

  // A session whose lease only lapsed would still be there.
  await page.close({ runBeforeUnload: true });
  await expect.poll(async () => (await server.request("GET", `/sessions/${session.id}`)).ok).toBe(false);
  expect(await server.reservations()).toBe(0);
});

test("a long pause gives the reservation back, and playing takes it again", async ({ page, server }) => {
  const { id } = await server.upload(clip, "Lecture", "public");
  await page.clock.install();
  const session = await watch(page, `${server.url}/watch/${id}`);
  const state = async () =>
    (await answer<Schemas["Session"]>(server.request("GET", `/sessions/${session.id}`))).state;
  const video = page.locator("video");
  await expectPlaying(video);
  const paused = page.waitForRequest((request) => request.postData() === '{"op":"pause"}');
  await page.keyboard.press("Space");
  await (await paused).response();
  expect(await server.reservations()).toBe(1);

  await page.clock.fastForward(61_000);
  await expect.poll(state).toBe("released");
  const frame = await shownFrame(video);
  await page.keyboard.press("Space");
  await expect.poll(state).toBe("playing");
  await expect.poll(() => shownFrame(video)).toBeGreaterThan(frame);
});

test("the player reports its start-up and its stalls", async ({ page, server }) => {
  const { id } = await server.upload(clip, "Lecture", "public");
  const held: Route[] = [];
  await page.route(/t1-1\.m4s$/, (route) => void held.push(route), { times: 1 });
  await page.goto(`${server.url}/watch/${id}`);
  await expect.poll(() => server.metric("ropewalk_player_startup_seconds_count")).toBe(1);
  await expect(page.locator("media-controller")).toHaveAttribute("mediahasplayed");
  await expect(page.locator("media-controller")).toHaveAttribute("medialoading");
  await expect.poll(() => shownFrame(page.locator("video"))).toBeGreaterThan(35);
  await page.waitForTimeout(500); // The stall's length.
  expect(await server.metric("ropewalk_player_stalls_total")).toBe(0);
  await held[0]?.continue();
  await expect.poll(() => server.metric("ropewalk_player_stalls_total")).toBeGreaterThan(0);
});

for (const whose of ["another node", "the node that served the page"]) {
  test(`playback goes on from where it was when ${whose} dies`, async ({ page, server, members }) => {
    const { id } = await server.upload(makeClip(90), "Lecture", "private");
    // Which node admits a viewer is not ours to say, so the page is opened on each in turn.
    await signIn(page, server);
    let victim;
    for (let turn = 0; victim === undefined; turn++) {
      const origin = members[turn % members.length] ?? server;
      const { hls_url } = await watch(page, `${origin.url}/watch/${id}`);
      const node = members.find(({ url }) => hls_url.startsWith(`${url}/`));
      if ((node === origin) === (whose !== "another node")) victim = node;
    }
    const video = page.locator("video");
    await expectPlaying(video);
    const buffered = () => video.evaluate(({ buffered }: HTMLVideoElement) => buffered.end(0));
    await victim.kill();
    const heldS = await buffered();
    expect(heldS).toBeLessThan(50);

    await video.evaluate((video: HTMLVideoElement) => (video.playbackRate = 12));
    await expect.poll(() => shownFrame(video), { timeout: 90_000 }).toBeGreaterThan((heldS + 5) * 10);
    const played = await video.evaluate(({ played }: HTMLVideoElement) => [played.length, played.start(0)]);
    expect(played).toEqual([1, 0]);
    await expect(page.getByRole("alert")).toHaveCount(0);
  });
}

test("an embedded player reserves nothing until it is started", async ({ page, server }) => {
  const { id } = await server.upload(clip, "Lecture", "public");
  await page.goto(`${server.url}/embed/${id}`);
  await expect(button(page, "Play Lecture")).toBeVisible();
  expect(await server.reservations()).toBe(0);
  await button(page, "Play Lecture").click();
  await expectPlaying(page.locator("video"));
});

test.describe("on a server with room for few", () => {
  test.use({ serverFlags: ["--network-rate", "10Mbit/s"] });

  test("a refused viewer is told so, and plays once there is room", async ({ page, server }) => {
    const { id } = await server.upload(clip, "Popular", "public");
    const open = () => server.request("POST", "/sessions", { rope: id } satisfies Schemas["NewSession"]);
    const first = await answer<Schemas["Session"]>(open());
    await expect.poll(async () => (await open()).status, { intervals: [0] }).toBe(503);

    await page.goto(`${server.url}/watch/${id}`);
    const notice = page.locator(".cover").getByRole("status");
    await expect(notice).toContainText("There is no room just now");
    await expect(notice).toContainText(/Trying again in \d+ s/);

    await server.request("DELETE", `/sessions/${first.id}`);
    await expect(notice).toBeHidden();
    await expectPlaying(page.locator("video"));
  });

  test("viewers who wait see their places, and get in in their order", async ({ page, context, server }) => {
    const { id } = await server.upload(clip, "Popular", "public");
    const held: Schemas["Session"][] = [];
    for (;;) {
      const opened = await server.request("POST", "/sessions", { rope: id } satisfies Schemas["NewSession"]);
      if (opened.status === 503) break;
      const session = await answer<Schemas["Session"]>(Promise.resolve(opened));
      await server.request("POST", `/sessions/${session.id}/commands`, { op: "pause" });
      held.push(session);
    }
    const second = await context.newPage();
    const notice = (of: typeof page) => of.locator(".cover").getByRole("status");
    const returned = page.waitForResponse(/sessions\?line=/);
    await page.goto(`${server.url}/watch/${id}`);
    await returned;
    await expect(notice(page)).toContainText("You are next in line.");
    await second.goto(`${server.url}/watch/${id}`);
    await expect(notice(second)).toContainText("You are number 2 in line.");

    await server.request("DELETE", `/sessions/${held[0]?.id ?? ""}`);
    await expect(notice(page)).toBeHidden();
    await expect(notice(second)).toContainText("You are next in line.");
    await server.request("DELETE", `/sessions/${held[1]?.id ?? ""}`);
    await page.close({ runBeforeUnload: true });
    await expect(notice(second)).toBeHidden();
  });
});

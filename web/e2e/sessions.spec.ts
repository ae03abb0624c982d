import { expect, type Page } from "@playwright/test";

import { expectPlaying, makeClip } from "./clip";
import { test } from "./fixtures";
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

  const renewal = page.waitForResponse(new RegExp(`/sessions/${session.id}/commands$`));
  await page.clock.runFor((session.lease_s * 1000) / 2);
  expect((await renewal).ok()).toBe(true);
  expect(await server.reservations()).toBe(1);

  // A session whose lease only lapsed would still be there.
  await page.close({ runBeforeUnload: true });
  await expect.poll(async () => (await server.request("GET", `/sessions/${session.id}`)).ok).toBe(false);
  expect(await server.reservations()).toBe(0);
});

test.describe("on a server with room for few", () => {
  test.use({ serverFlags: ["--network-rate", "10Mbit/s"] });

  test("a refused viewer is told so, and plays once there is room", async ({ page, server }) => {
    const { id } = await server.upload(clip, "Popular", "public");
    const open = () => server.request("POST", "/sessions", { rope: id } satisfies Schemas["NewSession"]);
    const first = await answer<Schemas["Session"]>(open());
    await expect.poll(async () => (await open()).status, { intervals: [0] }).toBe(503);

    await page.goto(`${server.url}/watch/${id}`);
    await expect(page.getByRole("status")).toContainText("There is no room just now");
    await expect(page.getByRole("status")).toContainText(/Trying again in \d+ s/);

    await server.request("DELETE", `/sessions/${first.id}`);
    await expect(page.locator("video")).toBeVisible({ timeout: 90_000 });
    await expectPlaying(page.locator("video"));
  });
});

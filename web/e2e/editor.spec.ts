import { expect, type Page } from "@playwright/test";

import { makeClip, shownFrame } from "./clip";
import { button, signIn, test } from "./fixtures";
import { answer, type Schemas } from "./server";

const expectLength = (page: Page, length: string) =>
  expect(page.locator(".time")).toContainText(`/ ${length}`);
const expectFrame = (page: Page, frame: number) =>
  expect.poll(() => shownFrame(page.locator("video"))).toBe(frame);

async function press(page: Page, ...keys: string[]): Promise<void> {
  for (const key of keys) await page.keyboard.press(key);
}

test("an exact trim by keyboard keeps the marked frames, and can be undone and redone", async ({
  page,
  server,
}) => {
  const { id } = await server.upload(makeClip(8), "Lecture", "private");
  const sessions: Promise<string>[] = [];
  page.on("response", (response) => {
    if (response.url().endsWith("/api/v1/sessions") && response.status() === 201)
      sessions.push(response.json().then((session: Schemas["Session"]) => session.id));
  });
  await signIn(page, server, `/edit/${id}`);
  await expect(page.locator(".keyframe")).toHaveCount(4);
  await expect(page.locator(".thumbnail").first()).toBeVisible();
  await press(page, "ArrowRight", "ArrowRight", "ArrowRight", "i");
  await expectFrame(page, 3);
  await press(page, "Shift+ArrowRight", "Shift+ArrowRight", "ArrowLeft");
  await expectFrame(page, 39);
  await press(page, "o");
  await expect(page.getByText("0:00.00 to 0:04.00, on the nearest keyframes")).toBeVisible();
  await page.getByRole("switch", { name: "Cut on the exact frame" }).click();
  await expect(page.getByText("0:00.30 to 0:03.90")).toBeVisible();

  await button(page, "Trim").click();
  await expectLength(page, "0:03.60");
  await expectFrame(page, 38);
  await press(page, "Home");
  await expectFrame(page, 3);

  await button(page, "Undo").click();
  await expectLength(page, "0:08.00");
  await expectFrame(page, 0);
  await expect(button(page, "Undo")).toBeDisabled();
  await button(page, "Redo").click();
  await expectFrame(page, 3);
  await button(page, "Restore version 1").click();
  await expectLength(page, "0:08.00");
  await expectFrame(page, 0);

  // Each version's preview has ended the one before, and leaving ends the last.
  // A session that had merely lapsed would still be found.
  const open = async () => {
    const ids = await Promise.all(sessions);
    const found = await Promise.all(ids.map((id) => server.request("GET", `/sessions/${id}`)));
    return found.filter(({ ok }) => ok).length;
  };
  expect(sessions.length).toBeGreaterThan(1);
  await expect.poll(open).toBe(1);
  await page.goto(`${server.url}/account`);
  await expect.poll(open).toBe(0);
  await expect.poll(() => server.reservations()).toBe(0);
});

test("clips are inserted, appended and laid under, each in its strand's colour", async ({ page, server }) => {
  const { id } = await server.upload(makeClip(6), "Lecture", "private");
  await server.upload(makeClip(8), "Other", "private");
  await signIn(page, server, `/edit/${id}`);
  async function use(verb: string, from: string, to: string) {
    await button(page, `${verb}…`).click();
    await page.getByRole("dialog").getByRole("button", { name: "Other" }).click();
    await page.getByLabel("From", { exact: true }).fill(from);
    await page.getByLabel("To", { exact: true }).fill(to);
    await button(page, verb).click();
  }
  const colours = (lane: string) =>
    page.locator(`.lane.${lane} .piece`).evaluateAll((all) => all.map(({ style }) => style.color));

  await expect(page.locator(".keyframe")).toHaveCount(3);
  await button(page, "Next keyframe").click();
  await use("Insert", "0:06", "");
  await expectLength(page, "0:08.00");
  await expectFrame(page, 60);
  await use("Append", "", "2");
  await expectLength(page, "0:10.00");
  await expect.poll(() => colours("video")).toHaveLength(4);
  const [own, other, ...rest] = await colours("video");
  expect(own).not.toBe(other);
  expect(rest).toEqual([own, other]);

  const soundAt = async () => {
    const { tracks } = await answer<Schemas["RopeTimeline"]>(server.request("GET", `/ropes/${id}/timeline`));
    return tracks.find(({ medium }) => medium === "audio")?.pieces.map(({ strand }) => strand) ?? [];
  };
  const [, othersSound] = await soundAt();
  await use("Replace sound", "", "");
  await expect.poll(async () => new Set(await soundAt())).toEqual(new Set([othersSound]));
  await expect(page.getByRole("region", { name: "History" }).getByRole("listitem")).toHaveCount(4);
  await expectLength(page, "0:10.00");

  // An edit of a version that the user has not seen is refused.
  await answer(server.request("POST", `/ropes/${id}/revert`, { version: 1 }));
  await use("Append", "", "");
  await expect(page.getByRole("alert")).toContainText("Someone else has changed this title");
  await expectLength(page, "0:06.00");
});

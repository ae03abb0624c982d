import { once } from "node:events";
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";

import { expect } from "@playwright/test";

import { expectPlaying, expectSeek, makeClip, shownFrame } from "./clip";
import { button, chooseFile, faultsOf, PASSWORD, submitPassword, test } from "./fixtures";

test("with only the first token, someone signs in, uploads, cuts and shares, and a stranger watches", async ({
  page,
  browser,
  server,
}) => {
  await page.goto(server.url);
  await button(page, "First time here? Use a token").click();
  for (const wrong of ["wrong", "ключ"]) {
    await page.getByLabel("Token").fill(wrong);
    await button(page, "Continue").click();
    await expect(page.getByRole("alert")).toContainText("does not accept");
  }
  await page.getByLabel("Token").fill(` ${server.token} `);
  await button(page, "Continue").click();
  await page.getByLabel("New password").fill(PASSWORD);
  await button(page, "Save and sign in").click();
  await button(page, "Sign out").click();
  await submitPassword(page, "admin", "not the password");
  await expect(page.getByRole("alert")).toBeVisible();
  await submitPassword(page, "admin");

  await chooseFile(page, "Lecture.mp4", makeClip(12));
  await page.getByRole("link", { name: "Edit Lecture" }).click();
  const preview = page.locator("video");
  await expect(page.locator(".keyframe")).toHaveCount(6);
  for (const [frame, mark] of [[20, "Mark in"], [40], [60, "Mark out"]] as const) {
    await button(page, "Next keyframe").click();
    await expect.poll(() => shownFrame(preview)).toBe(frame);
    if (mark) await button(page, mark).click();
  }
  await button(page, "Cut out").click();
  await expect(page.locator(".time")).toContainText("/ 0:08.00");

  await button(page, "Share").click();
  await button(page, "Create link").click();
  await page.context().grantPermissions(["clipboard-read", "clipboard-write"]);
  await button(page, "Copy share link").click();
  await expect(button(page, "Copied share link")).toBeVisible();
  const link = await page.evaluate(() => navigator.clipboard.readText());
  const embedCode = await page.getByLabel("Embed code", { exact: true }).inputValue();

  const stranger = await browser.newPage();
  const faults = faultsOf(stranger);
  await stranger.goto(link);
  const video = stranger.locator("video");
  await expectPlaying(video);
  await expectSeek(video, 19);
  await video.evaluate((video: HTMLVideoElement) => (video.currentTime = 2.05));
  await expect.poll(() => shownFrame(video)).toBe(60);

  const site = createServer((_request, response) =>
    response.setHeader("Content-Type", "text/html").end(embedCode),
  );
  await once(site.listen(0, "127.0.0.1"), "listening");
  await stranger
    .goto(`http://127.0.0.1:${(site.address() as AddressInfo).port}`)
    .finally(() => site.close().closeAllConnections());
  const frame = stranger.frameLocator("iframe");
  await frame.getByRole("button", { name: "Play Lecture" }).click();
  await expectPlaying(frame.locator("video"));

  await button(page, "Revoke").click();
  await button(page, "Revoke for good").click();
  await expect(button(page, "Revoke")).toBeHidden();
  await stranger.goto(link);
  await expect(stranger.getByRole("alert")).toContainText("This link no longer works");
  await stranger.close();
  expect(faults).toEqual([]);
});

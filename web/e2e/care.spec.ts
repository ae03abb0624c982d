// The console acts on what is true now, acts once, and says what it does.

import { join } from "node:path";

import { expect } from "@playwright/test";

import { makeClip, makePicture } from "./clip";
import { addUser, button, loseAnswers, PASSWORD, signIn, submitPassword, test } from "./fixtures";
import { answer, type Schemas } from "./server";

const clip = makeClip(2);

test("saving a user changes only what was changed, and people can be searched", async ({ page, server }) => {
  await addUser(server, "grace", "admin");
  for (const name of ["staff", "physics"]) await answer(server.request("POST", "/groups", { name }));
  await server.request("PUT", "/groups/staff/members/grace");
  await signIn(page, server, "/people");
  await button(page, "Change grace").click();
  await page.getByRole("checkbox", { name: "physics" }).check();
  await answer(server.request("PATCH", "/users/grace", { role: "viewer", disabled: true, groups: [] }));
  await button(page, "Save").click();
  await expect(page.getByRole("dialog")).toBeHidden();
  expect(await answer(server.request("GET", "/users/grace"))).toMatchObject({
    role: "viewer",
    disabled: true,
    groups: ["physics"],
  });

  const names = page.getByRole("region", { name: "Users" }).locator("strong");
  await page.getByLabel("Search users").fill("AD");
  await expect(names).toHaveText(["admin"]);
  await page.getByLabel("Search users").fill("");
  await button(page, "1 member of physics").click();
  await expect(names).toHaveText(["grace"]);
});

test("a link or a token is made once, however it is asked for, and revoking asks first", async ({
  page,
  server,
}) => {
  const { id } = await server.upload(clip, "Lecture", "private");
  const count = async (path: string) =>
    (await answer<{ items: unknown[] }>(server.request("GET", path))).items.length;
  await signIn(page, server);
  await button(page, "Share Lecture").click();
  await page.getByLabel("Who it is for").fill("Guest");
  await loseAnswers(page, /shares$|tokens$/, 1);
  await button(page, "Create link").dblclick({ delay: 150 });
  const url = await page.getByLabel("Share link", { exact: true }).inputValue();
  const plays = async () => (await fetch(url.replace("/watch/", "/api/v1/ropes/"))).ok;
  expect([await count(`/ropes/${id}/shares`), await plays()]).toEqual([1, true]);
  await button(page, "Revoke").click();
  await loseAnswers(page, /shares\/\w+$/, 1);
  expect(await plays()).toBe(true);
  await button(page, "Revoke for good").click();
  await expect(page.getByRole("dialog")).toHaveCount(1);
  expect(await plays()).toBe(false);

  await answer(server.request("POST", "/tokens", { name: "Brief", expires_in_s: 1 }));
  await expect(async () => {
    await page.goto(`${server.url}/account`);
    await expect(page.getByRole("listitem").filter({ hasText: "Brief" })).toContainText("Expired", {
      timeout: 1000,
    });
  }).toPass();
  await loseAnswers(page, /tokens$/, 2);
  await page.getByLabel("What it is for").fill("Script");
  await button(page, "Create token").click();
  await expect(page.getByRole("alert")).toContainText("cannot be reached");
  await button(page, "Create token").click();
  const secret = await page.getByLabel("New token", { exact: true }).inputValue();
  expect((await server.request("GET", "/me", undefined, secret)).ok).toBe(true);
  await expect(button(page, "Revoke Script")).toHaveCount(1);
});

test("a title's dialog asks before it replaces subtitles, shows a new poster, and sees the title go", async ({
  page,
  server,
}) => {
  const { id } = await server.upload(clip, "Lecture", "private");
  const buffer = Buffer.from("1\n00:00:00,000 --> 00:00:01,000\nHallo\n");
  await answer(server.request("POST", `/ropes/${id}/subtitles?language=de`, new Blob([buffer])));
  await signIn(page, server);
  await button(page, "Details of Lecture").click();
  await button(page, "Tracks").click();
  await page.getByLabel("Subtitle file").setInputFiles({ name: "de.srt", mimeType: "text/plain", buffer });
  await page.getByLabel("Language").fill("de");
  await button(page, "Add subtitles").click();
  await expect(page.getByRole("dialog", { name: "Replace the German subtitles?" })).toBeVisible();
  await button(page, "Cancel").click();
  await page
    .getByLabel("Poster (JPEG")
    .setInputFiles({ name: "p.png", mimeType: "image/png", buffer: makePicture("red") });
  await button(page, "Set poster").click();
  await expect(page.locator(".new-poster img")).toHaveJSProperty("naturalWidth", 160);
  expect(await server.ropes()).toMatchObject([{ version: 3 }]);

  await server.request("DELETE", `/ropes/${id}`);
  await expect(page.getByRole("dialog")).toContainText("It has been deleted");
});

test("nobody is offered what they may not do", async ({ page, server }) => {
  const { id } = await server.upload(clip, "Lecture", "private");
  await addUser(server, "ada", "viewer");
  await addUser(server, "grace", "editor");
  await answer(server.request("PATCH", `/ropes/${id}/access`, { users: { ada: "play", grace: "play" } }));
  await signIn(page, server);
  await button(page, "Details of Lecture").click();
  await button(page, "Access").click();
  await expect(page.getByLabel("Right of ada").locator("option")).toHaveText(["Can watch", "Remove"]);
  await expect(page.getByLabel("Right of grace").locator("option")).toHaveText([
    "Can watch",
    "Can edit",
    "Remove",
  ]);
  await button(page, "Close").click();
  await button(page, "Sign out").click();
  await submitPassword(page, "grace");
  await expect(button(page, "Details of Lecture")).toBeVisible();
  await expect(page.getByRole("link", { name: "Edit Lecture" })).toBeHidden();
});

test("messages use the pages' words, and a new password lifts a lock-out", async ({ page, server }) => {
  expect((await page.goto(`${server.url}/no/such/page`))?.status()).toBe(404);
  await expect(page.getByText("There is no such page")).toBeVisible();
  expect(await (await fetch(`${server.url}/no/such/page`)).json()).toMatchObject({ status: 404 });

  await addUser(server, "ada", "editor");
  const guess = async () =>
    (await server.request("POST", "/login", { name: "ada", password: "a wrong guess" })).status;
  await expect.poll(guess, { intervals: [0] }).toBe(429);
  await answer(server.request("PATCH", "/users/ada", { password: PASSWORD }));
  await page.goto(`${server.url}/account`);
  await submitPassword(page, "ada");
  await page.getByLabel("Current password").fill("not this one");
  await page.getByLabel("New password").fill(PASSWORD);
  await button(page, "Change password").click();
  await expect(page.getByRole("alert")).toHaveText("The current password is wrong.");
  const { detail } = (await (
    await server.request("POST", "/ropes", new Blob([clip.subarray(0, 9000)]))
  ).json()) as Schemas["Problem"];
  expect(detail).toMatch(/^the file is truncated: [^`]*$/);
});

test("the cluster's page follows others' settings, asks before it drops copies, and removes a drained disk", async ({
  page,
  server,
}) => {
  const path = join(server.data, "second");
  const { id } = await answer<{ id: string }>(server.request("POST", "/cluster/disks", { path }));
  await signIn(page, server, "/cluster");
  const chooser = page.getByLabel("Replicas of each strand");
  await expect(chooser).toHaveValue("2");
  await answer(server.request("PATCH", "/cluster/settings", { replicas: 3 }));
  await expect(chooser).toHaveValue("3");
  await chooser.selectOption("1");
  await button(page, "Apply").click();
  await expect(page.getByRole("dialog")).toContainText("loses titles");
  expect(await answer(server.request("GET", "/cluster/settings"))).toMatchObject({ replicas: 3 });
  await button(page, "Delete the other copies").click();
  await expect(button(page, "Apply")).toBeHidden();

  await answer(server.request("POST", `/cluster/disks/${id}/drain`));
  await button(page, `Remove disk ${path}`).click();
  await button(page, "Remove the disk").click();
  await expect(page.getByRole("list", { name: "Disks" }).getByRole("listitem")).toHaveCount(1);
});

import { expect } from "@playwright/test";

import { expectPlaying, makeClip } from "./clip";
import { button, PASSWORD, signIn, submitPassword, test } from "./fixtures";
import { answer } from "./server";

const clip = makeClip(4);

test("the cluster's page follows sessions, a scrub, a drain and a node's death", async ({
  page,
  server,
  members,
}) => {
  const { id } = await server.upload(clip, "Lecture", "public");
  await signIn(page, server, "/cluster");
  const roles = page.getByRole("region", { name: "Coordinators" }).locator(".badge");
  await expect
    .poll(async () => (await roles.allTextContents()).sort())
    .toEqual(["follower", "follower", "leader"]);
  await expect(page.locator(".figure")).toHaveText(["0", /^≈ \d/, "1", /B$/]);
  await answer(server.request("POST", "/sessions", { rope: id }));
  await expect(page.getByRole("img", { name: "Sessions: now 1" })).toBeVisible();

  const third = members[2] ?? server;
  const node = page.getByRole("region", { name: `Node ${new URL(third.url).host}` });
  const disk = async () => (await server.cluster()).nodes.find(({ url }) => url === third.url)?.disks[0];
  const before = (await disk())?.scrubbed_at;
  await node.getByRole("button", { name: "Scrub" }).click();
  await expect.poll(async () => (await disk())?.scrubbed_at).not.toBe(before);
  await node.getByRole("button", { name: "Drain disk" }).click();
  await button(page, "Start draining").click();
  await expect(node.getByText("Draining", { exact: true })).toBeVisible();
  expect(await disk()).toMatchObject({ draining: true });
  await node.getByRole("button", { name: "Stop draining disk" }).click();
  await expect.poll(disk).toMatchObject({ draining: false });

  await third.kill();
  await expect(node.getByText("Absent", { exact: true })).toBeVisible();
  await expect(page.locator(".verdict")).not.toContainText("All is well");
  const countdown = async () => /which is in (\d+:\d+)/.exec(await page.locator(".verdict").innerText())?.[1];
  await expect.poll(countdown).toMatch(/^9:/);
  await expect.poll(countdown).not.toBe(await countdown());
});

test("an admin adds a group, a user and a token, and the user sees only what the group may", async ({
  page,
  server,
}) => {
  const { id } = await server.upload(clip, "Optics", "private");
  await server.upload(clip, "Board meeting", "private");
  await signIn(page, server, "/people");
  await page.getByLabel("Group name").fill("physics");
  await button(page, "Add group").click();
  await button(page, "Add user").click();
  await page.getByLabel("Name", { exact: true }).fill("bob");
  await page.getByLabel("New password").fill(PASSWORD);
  await page.getByRole("checkbox", { name: "physics" }).check();
  await button(page, "Add").click();

  await button(page, "Tokens of bob").click();
  await page.getByLabel("What it is for").fill("kiosk");
  await button(page, "Create token").click();
  const headers = {
    Authorization: `Bearer ${await page.getByLabel("New token", { exact: true }).inputValue()}`,
  };
  const me = () => fetch(`${server.url}/api/v1/me`, { headers });
  expect(await answer(me())).toMatchObject({
    name: "bob",
    role: "viewer",
    scope: "play",
    groups: ["physics"],
  });
  await button(page, "Revoke kiosk").click();
  await button(page, "Revoke for good").click();
  await expect.poll(async () => (await me()).status).toBe(401);
  await expect(page.getByRole("dialog")).toHaveCount(1);
  await button(page, "Close").click();

  await page.getByRole("link", { name: "Library" }).click();
  await button(page, "Details of Optics").click();
  await button(page, "Access").click();
  await page.getByLabel("Kind").selectOption("Group");
  await page.getByLabel("Name").fill("physics");
  await button(page, "Add").click();
  await expect(page.getByLabel("Right of physics")).toHaveValue("play");
  await page.keyboard.press("Escape");
  await expect(button(page, "Details of Optics")).toBeFocused();
  await button(page, "Sign out").click();
  await expect(page.getByLabel("Password")).toBeVisible();

  await page.goto(`${server.url}/watch/${id}`);
  await page.getByRole("link", { name: "Sign in" }).click();
  await submitPassword(page, "bob");
  await expectPlaying(page.locator("video"));
  await page.goto(server.url);
  await expect(page.getByRole("list", { name: "Titles" }).locator("strong")).toHaveText(["Optics"]);
  await expect(button(page, "Upload")).toBeHidden();
  await page.goto(`${server.url}/cluster`);
  await expect(page.getByText("Your role does not include this page")).toBeVisible();
});

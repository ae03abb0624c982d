import { join } from "node:path";

import { expect, type Page } from "@playwright/test";

import { expectPlaying, makeClip } from "./clip";
import { button, chooseFile, signIn, submitPassword, test } from "./fixtures";
import { answer } from "./server";

const clip = makeClip(4);
const region = (page: Page, name: string) => page.getByRole("region", { name, exact: true });

test("one disk is one calm notice, and the minimum of replicas can be set", async ({ page, server }) => {
  await server.upload(clip, "Lecture", "public");
  await signIn(page, server, "/cluster");
  await expect(page.locator(".verdict")).toHaveText("All is well.");
  await expect(page.getByRole("note")).toHaveText([/no second copy/]);
  await expect(region(page, "Repair")).toContainText("nothing to repair");
  await expect(region(page, "Titles at risk")).toBeHidden();
  await expect(region(page, "Coordinators")).toContainText("Cluster version 2");

  await page.getByLabel("Replicas that an upload needs").selectOption("2");
  await button(page, "Apply").click();
  await expect(page.locator(".verdict")).toContainText("Uploads are refused");
  await expect(button(page, "Apply")).toBeHidden();
  await page.getByRole("link", { name: "Library" }).click();
  await expect(button(page, "Details of Lecture")).toBeVisible();
  await expect(page.locator(".risk")).toHaveCount(0);
});

test("the cluster's page tells of dead voters, and opens without a quorum", async ({
  page,
  server,
  members,
}) => {
  await signIn(page, server, "/cluster");
  const coordinators = region(page, "Coordinators");
  await expect(coordinators).toContainText("3 of 3 voters working. 1 more may fail.");
  await members[2]?.kill();
  await expect(coordinators).toContainText("2 of 3 voters working. No more may fail.");
  await expect(coordinators.getByText("unreachable", { exact: true })).toHaveCount(1);
  await expect(page.locator(".verdict")).toContainText("is unreachable");

  async function expectNoQuorum() {
    await expect(coordinators).toContainText("No quorum: 1 of 3 voters working.");
    await expect(page.getByText("May be out of date", { exact: true })).toBeVisible();
    await expect(page.locator(".figures")).toContainText("More viewers that fitNone");
  }
  await members[1]?.kill();
  await expectNoQuorum();
  await page.reload();
  await expectNoQuorum();

  await page.context().clearCookies();
  await page.goto(server.url);
  await submitPassword(page, "admin");
  await page.getByRole("link", { name: "cluster's page" }).click();
  await expectNoQuorum();

  await button(page, "Sign out").click();
  await button(page, "First time here? Use a token").click();
  await page.getByLabel("Token").fill(server.token);
  await button(page, "Continue").click();
  await expectNoQuorum();
});

test("a lost title is named and marked, and an upload of its file heals it", async ({ page, server }) => {
  const { id } = await server.upload(clip, "Optics", "public");
  const cut = { op: "substring", start_s: 2, title: "Lenses" };
  const lenses = await answer<{ id: string }>(server.request("POST", `/ropes/${id}/edits`, cut));
  const disk = (await server.cluster()).nodes[0]?.disks[0]?.id ?? "";
  expect((await server.request("DELETE", `/cluster/disks/${disk}?force=true`)).status).toBe(204);
  await answer(server.request("POST", "/cluster/disks", { path: join(server.data, "new") }));

  await signIn(page, server, "/cluster");
  await expect(page.locator(".verdict")).toContainText("2 titles are lost");
  await expect(region(page, "Titles at risk").getByRole("listitem")).toHaveText([/Lost$/, /Lost$/]);
  await expect(region(page, "Titles at risk")).toContainText("Optics");
  await expect(region(page, "Repair")).toContainText("No whole replica to repair from");
  await expect(region(page, "Repair").getByRole("progressbar")).toHaveCount(0);
  await expect(page.locator("body")).not.toContainText(/\bropes?\b/i);

  await page.getByRole("link", { name: "Library" }).click();
  await expect(page.locator(".risk")).toHaveText(["Lost", "Lost"]);
  await button(page, "Details of Optics").click();
  await expect(page.getByRole("dialog")).toContainText("Upload the same file again");
  await expect(page.locator("body")).not.toContainText(/\bropes?\b/i);
  await button(page, "Close").click();

  await chooseFile(page, "optics-final.mp4", clip);
  await expect(page.getByText("“Optics” is healed, and plays again.")).toBeVisible();
  await expect(page.locator(".risk")).toHaveCount(0);
  await expect(page.getByRole("list", { name: "Titles" }).locator("strong")).toHaveText(["Lenses", "Optics"]);
  for (const healed of [id, lenses.id]) {
    await page.goto(`${server.url}/watch/${healed}`);
    await expectPlaying(page.locator("video"));
  }
});

import { mkdir, writeFile } from "node:fs/promises";
import { dirname } from "node:path";

import { expect, type Locator, type Page } from "@playwright/test";

import { makeClip } from "./clip";
import { addUser, button, chooseFile, PASSWORD, signIn, submitPassword, test } from "./fixtures";
import { answer, type Schemas, type Server } from "./server";

const clip = makeClip(2);
const UPLOADS = /\/uploads$/;
const rows = (page: Page) => page.getByRole("list", { name: "Uploads" }).getByRole("listitem");
const titles = async (server: Server) => (await server.ropes()).map(({ title }) => title).sort();

/** As the system does it, since a script can make no folder to drop. */
async function drop(target: Locator, path: string): Promise<void> {
  const session = await target.page().context().newCDPSession(target.page());
  const { x = 0, y = 0 } = (await target.boundingBox()) ?? {};
  const data = { items: [], files: [path], dragOperationsMask: 1 };
  for (const type of ["dragEnter", "dragOver", "drop"] as const) {
    await session.send("Input.dispatchDragEvent", { type, x: x + 10, y: y + 10, data });
  }
}

/** Waits until a reload would not ask whether to leave. */
async function expectKept(page: Page): Promise<void> {
  await expect
    .poll(() => page.evaluate(() => dispatchEvent(new Event("beforeunload", { cancelable: true }))))
    .toBe(true);
}

test("retries show, and waiting files outlast leaving the page", async ({ page, server }) => {
  await signIn(page, server);
  await page.route(UPLOADS, (route) => route.abort());
  for (const name of ["1.mp4", "2.mp4", "3.mp4"]) await chooseFile(page, name, clip);
  await expect(rows(page)).toContainText(["Trying again", "Trying again", "Waiting"]);
  await expectKept(page);
  await page.goto(`${server.url}/icon.svg`);
  await page.unroute(UPLOADS);
  await page.goto(server.url);
  await expect.poll(() => titles(server)).toEqual(["1", "2", "3"]);
});

test("a waiting file is never uploaded as the next user", async ({ page, server }) => {
  await addUser(server, "grace", "editor");
  await signIn(page, server);
  await page.route(UPLOADS, (route) => route.abort());
  await chooseFile(page, "Private.mp4", clip);
  await expect(rows(page)).toContainText(["Trying again"]);
  await expectKept(page);
  // As in another tab.
  await page.request.post(`${server.url}/api/v1/login`, {
    data: { name: "grace", password: PASSWORD },
    headers: { Origin: server.url },
  });
  await expect(page.getByRole("link", { name: "Account of grace" })).toBeVisible();
  await page.unroute(UPLOADS);
  await chooseFile(page, "Hers.mp4", clip);
  await expect.poll(() => titles(server)).toEqual(["Hers"]);

  await button(page, "Sign out").click();
  await submitPassword(page, "admin");
  await expect.poll(() => titles(server)).toEqual(["Hers", "Private"]);
  const id = (await server.ropes())[0]?.id ?? "";
  expect(await answer(server.request("GET", `/ropes/${id}/access`))).toMatchObject({ creator: "admin" });
});

test("a dropped folder becomes a collection, and a failure stays in sight", async ({
  page,
  server,
}, info) => {
  for (const [path, bytes] of Object.entries({
    "1.mp4": clip,
    "Labs/2.mp4": clip,
    "notes.txt": "Not a film.",
    ".DS_Store": "",
  })) {
    await mkdir(dirname(info.outputPath("Physics", path)), { recursive: true });
    await writeFile(info.outputPath("Physics", path), bytes);
  }
  await signIn(page, server);
  await expect(page.getByText("The library is empty")).toBeVisible();
  await drop(page.locator("main"), info.outputPath("Physics"));
  const paths = async () =>
    (await answer<Schemas["SearchPage"]>(server.request("GET", "/search?q=physics"))).items
      .map(({ path = "", title }) => `${path}/${title}`)
      .sort();
  await expect.poll(paths).toEqual(["Physics/1", "Physics/Labs/2"]);
  await expect(rows(page).getByRole("alert")).toBeVisible();
  await page.goto(`${server.url}/account`);
  await expect(page.getByRole("alert")).toContainText("1 upload did not finish");
  await page.getByRole("link", { name: "See why" }).click();
  await expect(rows(page)).toContainText(["notes.txt"]);
});

test("a file that is dropped on the subtitles field goes into that field", async ({ page, server }, info) => {
  await server.upload(clip, "Lecture", "private");
  await writeFile(info.outputPath("en.srt"), "1\n00:00:00,000 --> 00:00:01,000\nHello\n");
  await signIn(page, server);
  await button(page, "Details of Lecture").click();
  await button(page, "Tracks").click();
  await drop(page.getByLabel("Subtitle file"), info.outputPath("en.srt"));
  await expect(page.getByLabel("Subtitle file")).toHaveValue(/en\.srt$/);
  await expect(page.locator(".activity:not(:empty)")).toHaveCount(0);
});

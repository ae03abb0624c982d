import { readFile } from "node:fs/promises";

import { expect, type Page } from "@playwright/test";

import { expectPlaying, makeClip } from "./clip";
import { button, chooseFile, signIn, test } from "./fixtures";
import { answer, type Schemas, type Server } from "./server";

const clip = makeClip(2);
const list = (page: Page, name: string) => page.getByRole("list", { name, exact: true });
const names = (page: Page, name: string) => list(page, name).locator("strong");

async function addCourse(server: Server, file: Buffer<ArrayBuffer>, ...titles: string[]) {
  const { id } = await answer<Schemas["Collection"]>(
    server.request("POST", "/collections", { name: "Physics" }),
  );
  const ropes: string[] = [];
  for (const title of titles) {
    const path = `/ropes?title=${title}&collection=${id}`;
    ropes.push((await answer<Schemas["Rope"]>(server.request("POST", path, new Blob([file])))).id);
  }
  return { id, ropes };
}

test("a course is made, filled, ordered, deleted and restored", async ({ page, server }) => {
  await signIn(page, server);
  await button(page, "New collection").click();
  await page.getByLabel("Name").fill("Physics");
  await button(page, "Create").click();
  await expect(page.getByText("This collection is empty")).toBeVisible();
  for (const name of ["Week 10.mp4", "Week 2.mp4"]) await chooseFile(page, name, clip);
  await expect(names(page, "Titles")).toHaveText(["Week 2", "Week 10"]);

  await button(page, "Manage").click();
  await page.getByLabel("Description").fill("Waves and <b>light</b>");
  await button(page, "Save").click();
  await expect(page.locator("main .description")).toHaveText("Waves and <b>light</b>");
  await button(page, "Order").click();
  await button(page, "Move Week 10 up").click();
  await expect(names(page, "Order of the titles")).toHaveText(["Week 10", "Week 2"]);

  await button(page, "Details").click();
  await button(page, "Delete").click();
  await button(page, "Move to trash").click();
  await expect(page.getByText("The library is empty")).toBeVisible();
  await page.getByRole("link", { name: "Trash" }).click();
  await expect(list(page, "Trash")).toContainText("2 titles");
  await button(page, "Restore Physics").click();
  await expect(page.getByText("The trash is empty")).toBeVisible();
  await page.getByRole("link", { name: "Library" }).click();
  await list(page, "Collections").getByRole("link").click();
  await expect(page.getByRole("heading", { level: 1 })).toHaveText("Physics");
  await expect(names(page, "Titles")).toHaveText(["Week 10", "Week 2"]);
});

test("a title is described, moved, listed and replaced, and its file comes back", async ({
  page,
  server,
}) => {
  const course = await addCourse(server, clip);
  const best = await answer<Schemas["Collection"]>(
    server.request("POST", "/collections", { name: "Best", kind: "playlist" }),
  );
  await signIn(page, server);
  await chooseFile(page, "Talk.mp4", clip);
  await button(page, "Details of Talk").click();
  await button(page, "About").click();
  await page.getByLabel("Tags").fill("Łódź, optics");
  // A colleague's change survives the form that was open meanwhile.
  const id = (await server.ropes())[0]?.id ?? "";
  await answer(server.request("PATCH", `/ropes/${id}`, { description: "By a colleague" }));
  await button(page, "Save").click();
  await button(page, "Place").click();
  await page.getByLabel("Move to").fill("Nowhere");
  await button(page, "Move").click();
  await expect(page.getByRole("alert")).toHaveText("No collection has the path “Nowhere”.");
  await page.getByLabel("Move to").fill("physics");
  await button(page, "Move").click();
  await page.getByLabel("Playlist", { exact: true }).fill("Best");
  await button(page, "Add to playlist").click();
  await expect
    .poll(() => answer(server.request("GET", `/collections/${best.id}/order`)))
    .toMatchObject({ ropes: [id] });

  const longer = makeClip(3);
  await button(page, "File").click();
  await page
    .getByLabel("New file")
    .setInputFiles({ name: "Talk, again.mp4", mimeType: "video/mp4", buffer: longer });
  await button(page, "Replace").click();
  await expect(list(page, "Titles")).toContainText("0:03");
  expect(await server.ropes()).toMatchObject([
    { id, title: "Talk", collection: course.id, description: "By a colleague", tags: ["Łódź", "optics"] },
  ]);
  await button(page, "Details of Talk").click();
  await button(page, "File").click();
  const download = page.waitForEvent("download");
  await page.getByRole("link", { name: "Download original" }).click();
  expect((await download).suggestedFilename()).toBe("Talk, again.mp4");
  expect(longer.equals(await readFile(await (await download).path()))).toBe(true);
  await button(page, "Discard original").click();
  await button(page, "Discard for good").click();
  await expect(page.getByText("The uploaded file is not kept.")).toBeVisible();
});

test("a word in the subtitles opens the title there, and the home page offers to go on", async ({
  page,
  server,
}) => {
  const { ropes } = await addCourse(server, makeClip(40), "Optics");
  const cues = "1\n00:00:10,000 --> 00:00:12,000\nWelcome\n\n2\n00:00:20,000 --> 00:00:22,000\nfrom Łódź\n";
  await answer(server.request("POST", `/ropes/${ropes.join()}/subtitles?language=en`, new Blob([cues])));
  await signIn(page, server);
  await page.getByLabel("Search titles").fill("lodz");
  await page.getByRole("link", { name: "Optics at 0:20" }).click();
  const video = page.locator("video");
  const time = () =>
    video.evaluate((it: HTMLVideoElement) => {
      it.pause();
      return it.currentTime;
    });
  await expectPlaying(video);
  expect(await time()).toBeGreaterThanOrEqual(20);
  await page.getByText("Transcript: English").click();
  await page.getByRole("button", { name: "Welcome" }).click();
  await expect.poll(time).toBeCloseTo(10, 0);
  await expect(page.getByRole("button", { name: "Welcome" })).toHaveAttribute("aria-current", "true");
  await page.getByRole("link", { name: "Ropewalk" }).click();
  await expect(list(page, "Continue watching")).toContainText("From 0:10");
});

test("one link opens a course for a stranger, on its page and in a frame's", async ({ page, server }) => {
  const { id } = await addCourse(server, clip, "Week 1", "Week 2");
  await page.goto(`${server.url}/watch/collection/${id}`);
  await expect(page.getByRole("alert")).toContainText("This collection is private");
  const link = await answer<Schemas["IssuedCollectionLink"]>(
    server.request("POST", `/collections/${id}/shares`, {}),
  );
  for (const url of [link.watch_url, link.embed_url]) {
    await page.goto(url);
    await expect(names(page, "Titles")).toHaveText(["Week 1", "Week 2"]);
    await expect(list(page, "Titles").locator("img").first()).not.toHaveJSProperty("naturalWidth", 0);
    await page.getByRole("link", { name: "Week 1" }).click();
    await page.getByRole("link", { name: "Next: Week 2" }).click();
    await expect(page.getByRole("heading", { level: 1 })).toHaveText("Week 2");
    await page.getByRole("link", { name: "Physics" }).click();
    await expect(page).toHaveURL(url);
  }
  await server.request("DELETE", `/collections/${id}/shares/${link.id}`);
  await page.reload();
  await expect(page.getByRole("alert")).toContainText("This link no longer works");
});

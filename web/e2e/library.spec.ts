import { writeFile } from "node:fs/promises";

import { expect, type Page } from "@playwright/test";

import { makeClip } from "./clip";
import { button, chooseFile, signIn, test } from "./fixtures";
import { answer, type Schemas } from "./server";

const clip = makeClip(2);

const cards = (page: Page) => page.getByRole("list", { name: "Titles" }).getByRole("listitem");

test("a dropped file is stored, renamed, subtitled, published, downloaded and deleted", async ({
  page,
  server,
}) => {
  await signIn(page, server);
  await expect(page.getByText("The library is empty")).toBeVisible();
  const dataTransfer = await page.evaluateHandle(
    (bytes) => {
      const transfer = new DataTransfer();
      transfer.items.add(new File([new Uint8Array(bytes)], "Q&A + more.mp4"));
      return transfer;
    },
    [...clip],
  );
  await page.dispatchEvent("main", "drop", { dataTransfer });
  await expect(cards(page)).toContainText(["Q&A + more"]);
  await expect(cards(page).locator("img")).not.toHaveJSProperty("naturalWidth", 0);
  expect(await server.ropes()).toMatchObject([{ title: "Q&A + more", public: false }]);

  await button(page, "Details of Q&A + more").click();
  await page.getByLabel("Title", { exact: true }).fill("Questions");
  await page.keyboard.press("Enter");
  await expect(page.getByRole("dialog", { name: "Questions" })).toBeVisible();

  await button(page, "Tracks").click();
  const buffer = Buffer.from("1\n00:00:00,000 --> 00:00:01,000\nHallo\n");
  await page.getByLabel("Subtitle file").setInputFiles({ name: "de.srt", mimeType: "text/plain", buffer });
  await page.getByLabel("Language").fill("de");
  await button(page, "Add subtitles").click();
  await expect(page.getByRole("list", { name: "Tracks" })).toContainText("German");

  await button(page, "Share").click();
  await page.getByRole("switch", { name: "Public" }).click();
  await expect(page.getByLabel("Public link", { exact: true })).toHaveValue(/\/watch\/\w+$/);
  expect(await server.ropes()).toMatchObject([{ title: "Questions", public: true }]);

  await button(page, "Details").click();
  const download = page.waitForEvent("download");
  await button(page, "Download MP4").click();
  expect((await download).suggestedFilename()).toBe("Questions.mp4");
  expect(await (await download).failure()).toBeNull();

  await button(page, "Delete").click();
  expect(await server.ropes()).toHaveLength(1);
  await button(page, "Move to trash").click();
  await expect(page.getByText("The library is empty")).toBeVisible();
  expect(await server.ropes()).toEqual([]);
});

test("a bad file shows the server's reason and stores nothing", async ({ page, server }) => {
  const files = {
    "empty.mp4": Buffer.alloc(0),
    "truncated.mp4": clip.subarray(0, clip.length >> 1),
    "notes.txt": Buffer.from("Not a film.\n"),
  };
  await signIn(page, server);
  for (const [name, bytes] of Object.entries(files)) {
    const refusal = await server.request("POST", "/ropes", new Blob([bytes]));
    const { detail } = (await refusal.json()) as Schemas["Problem"];
    const [cause = detail] = detail.split(";");
    await chooseFile(page, name, bytes);
    await expect(page.getByRole("alert")).toContainText(cause, { ignoreCase: true });
    await button(page, "Dismiss").click();
  }
  expect(await server.ropes()).toEqual([]);
});

test("an upload goes on after a reload, from where it was", async ({ page, server }, info) => {
  // Two parts' worth: the clip, and a box of padding.
  const padding = Buffer.alloc(34 << 20);
  padding.writeUInt32BE(padding.length);
  padding.write("free", 4);
  const file = info.outputPath("Long.mp4");
  await writeFile(file, Buffer.concat([clip, padding]));

  await signIn(page, server);
  const offsets: string[] = [];
  page.on("request", (request) => {
    if (request.method() === "PATCH") offsets.push(request.headers()["upload-offset"] ?? "");
  });
  // On this page only, the second part is never sent.
  await page.evaluate(() => {
    const send = Reflect.get(XMLHttpRequest.prototype, "send");
    XMLHttpRequest.prototype.send = function (body) {
      if (body instanceof Blob && body.size < 32 << 20) document.body.dataset.held = "";
      else send.call(this, body);
    };
  });
  await chooseFile(page, file);
  await expect(page.locator("body")).toHaveAttribute("data-held");
  await expect(page.getByRole("list", { name: "Uploads" })).toContainText("Uploading, 33.6 MB of 35.7 MB");

  await page.reload();
  await expect(cards(page)).toContainText(["Long"]);
  expect(offsets).toEqual(["0", String(32 << 20)]);
});

test("markup in a title shows as text on every page", async ({ page, server }) => {
  const title = "<img src=x onerror=alert(1)>";
  const { id } = await server.upload(clip, title, "public");
  await signIn(page, server);
  await expect(cards(page)).toContainText([title]);
  await button(page, `Share ${title}`).click();
  await expect(page.getByRole("dialog").getByRole("heading", { level: 2 })).toHaveText(title);
  await expect(page.getByLabel("Embed code", { exact: true })).toHaveValue(/title="&#60;img src=x/);
  await expect(page.locator('img[src="x"]')).toHaveCount(0);
  for (const path of ["watch", "embed", "edit"]) {
    await page.goto(`${server.url}/${path}/${id}`);
    await expect(page.getByRole("heading", { level: 1 })).toHaveText(title);
    await expect(page.locator('img[src="x"]')).toHaveCount(0);
  }
});

test("the server searches, sorts and pages, and a page that failed can be asked for again", async ({
  page,
  server,
}) => {
  const { id } = await server.upload(clip, "Part 1", "private");
  for (let part = 2; part <= 27; part++) {
    await answer(server.request("POST", `/ropes/${id}/edits`, { op: "substring", title: `Part ${part}` }));
  }
  const titles = cards(page).locator("strong");
  await signIn(page, server);
  await expect(titles).toHaveCount(24);

  await page.context().setOffline(true);
  await button(page, "Next").click();
  await expect(page.getByRole("alert")).toContainText("cannot be reached");
  await page.context().setOffline(false);
  await button(page, "Try again").click();
  await expect(titles).toHaveText(["Part 3", "Part 2", "Part 1"]);
  await expect(button(page, "Next")).toBeDisabled();
  await page.goBack();
  await expect(titles.first()).toHaveText("Part 27");

  await page.getByLabel("Order").selectOption("By title");
  await page.getByLabel("Search titles").fill("part 2");
  await expect(titles).toHaveText([2, 20, 21, 22, 23, 24, 25, 26, 27].map((part) => `Part ${part}`));
  await page.reload();
  await expect(titles).toHaveCount(9);
  await page.getByLabel("Search titles").fill("nothing");
  await expect(page.getByText("No title matches")).toBeVisible();
});

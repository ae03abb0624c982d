import { expect, type Page } from "@playwright/test";

import { makeClip } from "./clip";
import { chooseFile, signIn, submitToken, test } from "./fixtures";
import type { Schemas } from "./server";

const clip = makeClip(2);

const rows = (page: Page) => page.getByRole("list", { name: "Ropes" }).getByRole("listitem");

test("only the right token opens the library, until signing out", async ({ page, server }) => {
  await page.goto(server.url);
  for (const wrong of ["wrong", "ключ"]) {
    await page.reload();
    await submitToken(page, wrong);
    await expect(page.getByRole("alert")).toContainText("does not accept");
  }
  await submitToken(page, ` ${server.token} `);
  await expect(page.getByText("The library is empty")).toBeVisible();
  await page.reload();
  await page.getByRole("button", { name: "Sign out" }).click();
  await page.reload();
  await expect(page.getByLabel("Admin token")).toBeVisible();
});

test("a dropped file is stored, renamed, published and deleted", async ({ page, server }) => {
  await signIn(page, server);
  const dataTransfer = await page.evaluateHandle(
    (bytes) => {
      const transfer = new DataTransfer();
      transfer.items.add(new File([new Uint8Array(bytes)], "Q&A + more.mp4"));
      return transfer;
    },
    [...clip],
  );
  await page.dispatchEvent("main", "drop", { dataTransfer });
  await expect(rows(page)).toContainText(["Q&A + more"]);
  expect(await server.ropes()).toMatchObject([{ title: "Q&A + more", public: false }]);

  await page.getByRole("button", { name: "Rename" }).click();
  await page.getByLabel("Title").fill("Questions");
  await page.keyboard.press("Enter");
  await expect(page.getByRole("link", { name: "Questions" })).toBeVisible();
  await page.getByRole("switch", { name: "Public" }).click();
  await expect(page.getByRole("switch", { name: "Public" })).toBeChecked();
  expect(await server.ropes()).toMatchObject([{ title: "Questions", public: true }]);

  // The second click of a double click must not land on the confirmation.
  await page.getByRole("button", { name: "Delete" }).dblclick();
  await expect(page.getByRole("button", { name: "Delete for good" })).toBeVisible();
  expect(await server.ropes()).toHaveLength(1);
  await page.getByRole("button", { name: "Delete for good" }).click();
  await expect(page.getByText("The library is empty")).toBeVisible();
  expect(await server.ropes()).toEqual([]);
});

test("a bad file shows the server's reason and stores nothing", async ({ page, server }) => {
  const files = {
    "empty.mp4": Buffer.alloc(0),
    "truncated.mp4": clip.subarray(0, clip.length >> 1),
    "notes.txt": Buffer.from("Not a film.\n"),
    // The server can refuse this one while the browser is still sending it.
    "large.bin": Buffer.alloc(12_000_000, "Not a film.\n"),
  };
  await signIn(page, server);
  for (const [name, bytes] of Object.entries(files)) {
    const refusal = await server.request("POST", "/ropes", new Blob([bytes]));
    const { detail } = (await refusal.json()) as Schemas["Problem"];
    await chooseFile(page, name, bytes);
    await expect(page.getByRole("alert")).toHaveText(detail);
    await page.getByRole("button", { name: "Dismiss" }).click();
  }
  expect(await server.ropes()).toEqual([]);
});

test("markup in a title shows as text", async ({ page, server }) => {
  const title = "<img src=x onerror=alert(1)>";
  await server.upload(clip, title, "private");
  await signIn(page, server);
  await page.getByRole("link", { name: title }).click();
  await expect(page.getByRole("heading", { level: 1 })).toHaveText(title);
  await expect(page.locator("main img")).toHaveCount(0);
});

test("a long library comes in pages, and a page that failed can be asked for again", async ({
  page,
  server,
}) => {
  const titles = Array.from({ length: 27 }, (_, index) => `Part ${index}.`);
  for (const title of titles) await server.upload(clip, title, "private");
  await signIn(page, server);
  await expect(rows(page)).toHaveCount(25);

  await page.context().setOffline(true);
  await page.getByRole("button", { name: "Show more" }).click();
  await expect(page.getByRole("alert")).toContainText("cannot be reached");
  await page.context().setOffline(false);
  await page.getByRole("button", { name: "Try again" }).click();

  await expect(rows(page)).toContainText(titles.toReversed());
  await expect(page.getByRole("button", { name: "Show more" })).toBeHidden();
});

test("nothing overflows a phone's screen", async ({ page, server }) => {
  const title = "W".repeat(200);
  await server.upload(clip, title, "private");
  await page.setViewportSize({ width: 320, height: 640 });
  await signIn(page, server);
  await expect(rows(page)).toHaveCount(1);
  await expect(page.locator("html")).toHaveJSProperty("scrollWidth", 320);
  await page.getByRole("link", { name: title }).click();
  await expect(page.locator("video")).toBeVisible();
  await expect(page.locator("html")).toHaveJSProperty("scrollWidth", 320);
});

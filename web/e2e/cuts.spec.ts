import { expect, type Page } from "@playwright/test";

import { makeClip, shownFrame } from "./clip";
import { addUser, button, loseAnswers, signIn, test } from "./fixtures";
import { answer, type Schemas } from "./server";

const clip = makeClip(16);
const expectLength = (page: Page, length: string) =>
  expect(page.locator(".time")).toContainText(`/ ${length}`);
const expectFrame = (page: Page, frame: number) =>
  expect.poll(() => shownFrame(page.locator("video"))).toBe(frame);

async function press(page: Page, key: string, times = 1): Promise<void> {
  for (let left = times; left > 0; left--) await page.keyboard.press(key);
}

async function markSecondGroup(page: Page): Promise<void> {
  await expect(page.locator(".keyframe").first()).toBeVisible();
  for (const key of ["Home", "Shift+ArrowRight", "i", "Shift+ArrowRight", "o"]) await press(page, key);
  await expect(page.getByText("0:02.00 to 0:04.00", { exact: true })).toBeVisible();
}

const range = (length: number) => Array.from({ length }, (_, number) => number);
const CASES = [
  {
    name: "60 frames a second in Matroska",
    files: [{ rate: 60, extension: "mkv" }],
    frames: range(120),
    marks: [31, 108],
  },
  {
    name: "a variable rate",
    files: [{ rate: 30, filter: "select='lt(mod(n,7),4)'" }],
    frames: range(60).filter((number) => number % 7 < 4),
    marks: [11, 28],
  },
  {
    name: "an appended part on another grid",
    files: [{ rate: 10 }, { rate: 24 }],
    frames: [...range(20), ...range(48)],
    marks: [27, 59],
  },
];

for (const { name, files, frames, marks } of CASES) {
  test(`each step is one frame, and the frames shown are the frames cut, with ${name}`, async ({
    page,
    server,
  }) => {
    const ids = [];
    for (const file of files)
      ids.push((await server.upload(makeClip(2, 400_000, "-fps_mode vfr", file), "Part", "private")).id);
    const [[id = "", appended], [first = 0, end = 0]] = [ids, marks];
    if (appended)
      await answer(
        server.request("POST", `/ropes/${id}/edits`, { op: "insert", at_s: 2, with: { rope: appended } }),
      );
    await signIn(page, server, `/edit/${id}`);
    await page.getByRole("switch", { name: "Cut on the exact frame" }).click();
    await press(page, "ArrowRight", first);
    await expectFrame(page, frames[first] ?? -1);
    await press(page, "i");
    await press(page, "ArrowRight", end - first);
    await expectFrame(page, frames[end] ?? -1);
    await press(page, "o");
    await button(page, "Trim").click();
    await expect(page.getByText("Trimmed.")).toBeVisible();
    await expect(button(page, "Restore version 1")).toBeEnabled();
    await expect(button(page, "Undo")).toBeEnabled();

    await press(page, "Home");
    for (const frame of frames.slice(first, first + 3)) {
      await expectFrame(page, frame);
      await press(page, "ArrowRight");
    }
    await press(page, "End");
    await expectFrame(page, frames[end - 1] ?? -1);
  });
}

test("marks are cleared, with a word, when someone else edits", async ({ page, server }) => {
  const { id } = await server.upload(clip, "Lecture", "private");
  await signIn(page, server, `/edit/${id}`);
  await markSecondGroup(page);
  await answer(server.request("POST", `/ropes/${id}/edits`, { op: "delete", end_s: 2 }));
  await expect(page.getByRole("alert")).toContainText("since you set your marks");
  await expect(button(page, "Cut out")).toBeDisabled();
});

test("undo means one's own last edit, also after a reload, and asks before it loses anything", async ({
  page,
  server,
}) => {
  const { id } = await server.upload(clip, "Lecture", "private");
  const colleague = await addUser(server, "grace", "admin");
  await signIn(page, server, `/edit/${id}`);
  await markSecondGroup(page);
  await button(page, "Cut out").click();
  await expectLength(page, "0:14.00");
  await button(page, "Undo").click();
  await expectLength(page, "0:16.00");
  await page.reload();
  await expect(button(page, "Redo")).toBeEnabled();
  await expect(button(page, "Undo")).toBeDisabled();
  await button(page, "Redo").click();
  await expectLength(page, "0:14.00");

  await answer(
    colleague(
      "POST",
      `/ropes/${id}/subtitles?language=de`,
      new Blob(["1\n00:00:00,000 --> 00:00:01,000\nJa\n"]),
    ),
  );
  await expect(page.getByRole("region", { name: "History" })).toContainText("grace");
  await button(page, "Restore version 2").click();
  await expect(page.getByRole("dialog")).toContainText("lacks these subtitles: German");
  await button(page, "Cancel").click();
  await expect(button(page, "Undo")).toBeEnabled();
  await press(page, "Control+z");
  await expect(page.getByRole("dialog")).toContainText("takes back what grace changed");
  await button(page, "Undo anyway").click();
  await expectLength(page, "0:16.00");
  expect(await server.ropes()).toMatchObject([{ version: 6 }]);
});

test("an edit whose answer is lost is made once, a double click makes one clip, and Space plays", async ({
  page,
  server,
}) => {
  const { id } = await server.upload(clip, "Lecture", "private");
  await signIn(page, server, `/edit/${id}`);
  await markSecondGroup(page);
  await loseAnswers(page, /edits$/, 2);
  await button(page, "Cut out").click();
  await button(page, "Try again").click();
  await expect(page.getByText("Cut out.")).toBeVisible();
  expect(await answer<Schemas["Rope"]>(server.request("GET", `/ropes/${id}`))).toMatchObject({
    version: 2,
    duration_s: 14,
  });

  await markSecondGroup(page);
  await button(page, "Save as clip").dblclick();
  await expectLength(page, "0:02.00");
  expect(await server.ropes()).toHaveLength(2);

  await button(page, "Next frame").click();
  await expectFrame(page, 41);
  await press(page, "Space");
  await expect.poll(() => shownFrame(page.locator("video"))).toBeGreaterThan(45);
});

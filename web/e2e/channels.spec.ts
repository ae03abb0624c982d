import { execFileSync } from "node:child_process";
import { once } from "node:events";
import { writeFile } from "node:fs/promises";
import { request } from "node:http";

import { expect } from "@playwright/test";

import { FRAMES_PER_S, makeClip, shownFrame } from "./clip";
import { button, signIn, test } from "./fixtures";
import { answer, type Schemas } from "./server";

test.use({ serverFlags: ["--rtmp-listen=127.0.0.1:0"] });

test("what the console gives to paste records a title, and a changed key is shown as refused", async ({
  page,
  server,
}, info) => {
  const clip = info.outputPath("clip.mp4");
  await writeFile(clip, makeClip(4));
  const push = (url: string) =>
    execFileSync("ffmpeg", ["-nostdin", "-i", clip, "-c", "copy", "-f", "flv", url], { stdio: "ignore" });
  await answer(server.request("POST", "/collections", { name: "Physics" }));
  await signIn(page, server, "/channels");
  await button(page, "Add channel").click();
  await page.getByLabel("Name").fill("<b>Hall</b>");
  await page.getByLabel("Collection for its titles").fill("Physics");
  await page.getByLabel("Keep room while idle").fill("sometimes");
  await button(page, "Add").click();
  await expect(page.getByRole("alert")).toContainText("sometimes");
  await page.getByLabel("Keep room while idle").fill("always");
  await button(page, "Add").click();

  const pasted = (name: string) => page.getByRole("textbox", { name, exact: true }).inputValue();
  const [address, key] = [await pasted("Server"), await pasted("Stream key")];
  push(`${address}/${key}`);
  await expect.poll(async () => (await server.ropes())[0]?.title).toMatch(/^<b>Hall<\/b> \d{4}-/);
  await button(page, "Change the key").click();
  await button(page, "Change it").click();
  await expect.poll(() => pasted("Stream key")).not.toBe(key);
  expect(() => push(`${address}/${key}`)).toThrow();
  await page.keyboard.press("Escape");
  await expect(page.getByRole("region", { name: "Refused pushes" })).toContainText("the stream key is wrong");
  await expect(page.getByRole("list", { name: "Channels" })).toContainText("Room reserved");

  // A form that was left open takes back nobody's change.
  await button(page, "Settings of <b>Hall</b>").click();
  const listed = async () => (await answer<Schemas["ChannelPage"]>(server.request("GET", "/channels"))).items;
  await answer(server.request("PATCH", `/channels/${(await listed())[0]?.id ?? ""}`, { public: true }));
  await page.getByLabel("Name").fill("Aula");
  await button(page, "Save").click();
  await expect.poll(listed).toMatchObject([{ name: "Aula", public: true, collection_path: "Physics" }]);
  await button(page, "Remove Aula").click();
  await button(page, "Remove for good").click();
  await expect.poll(listed).toEqual([]);
});

test("a channel's page waits, plays on through a reconnect, and says when nothing is on", async ({
  page,
  server,
}, info) => {
  test.slow();
  const clip = info.outputPath("clip.mp4");
  await writeFile(clip, makeClip(12));
  const stream = execFileSync(
    "ffmpeg",
    ["-nostdin", "-v", "error", "-i", clip, ..."-c copy -f mpegts -".split(" ")],
    {
      maxBuffer: 16 << 20,
    },
  );
  const { id, push_url, live_url } = await answer<Schemas["Channel"]>(
    server.request("POST", "/channels", { name: "Hall", reconnect_timeout_s: 600 }),
  );
  await page.goto(live_url);
  await expect(page.getByText("This channel is private, or does not exist")).toBeVisible();
  await answer(server.request("PATCH", `/channels/${id}`, { public: true }));
  await page.reload();
  await expect(page.getByText("Nothing is on now")).toBeVisible();

  const connect = () => request(push_url, { method: "PUT" }).on("error", () => undefined);
  let encoder = connect();
  try {
    encoder.write(stream);
    const video = page.locator("video");
    const playedS = () => video.evaluate((video: HTMLVideoElement) => video.currentTime);
    await expect.poll(playedS, { timeout: 60_000 }).toBeGreaterThan(5);
    await expect(page.getByRole("heading", { name: "Hall" })).toBeVisible();

    const waited = page.waitForResponse(
      async (it) =>
        it.url().includes(".m3u8") && (await it.text().catch(() => "")).split("#EXT-X-GAP").length > 3,
      { timeout: 60_000 },
    );
    encoder.destroy();
    await waited;
    encoder = connect();
    encoder.write(stream);
    await expect.poll(playedS, { timeout: 60_000 }).toBeGreaterThan(14);
    expect(await shownFrame(video)).toBeGreaterThan(FRAMES_PER_S);
    encoder.end();
    await once(encoder, "response");
    await expect(page.getByText("Nothing is on now")).toBeVisible({ timeout: 60_000 });
    expect(await server.ropes()).toHaveLength(1);
  } finally {
    encoder.destroy();
  }
});

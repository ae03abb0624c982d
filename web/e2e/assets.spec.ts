import { expect, type Request, type Response } from "@playwright/test";

import { expectPlaying, makeClip } from "./clip";
import { test } from "./fixtures";

test("pages are checked at each visit, and their assets are kept for good", async ({ page, server }) => {
  const responses: Response[] = [];
  page.on("response", (response) => responses.push(response));
  const html = await page.goto(server.url);
  expect(html?.headers()).toMatchObject({
    "cache-control": "no-cache",
    "content-security-policy": expect.stringContaining("default-src 'none'; script-src 'self';"),
  });

  const assets = responses.filter(
    (response) => response.url().includes("/assets/") && !response.url().endsWith(".woff2"),
  );
  expect(new Set(assets.map((asset) => asset.headers()["content-type"]))).toEqual(
    new Set(["text/css; charset=utf-8", "text/javascript; charset=utf-8"]),
  );
  for (const asset of assets) expect(asset.headers()["cache-control"]).toContain("immutable");
  await expect(page.locator("header img")).not.toHaveJSProperty("naturalWidth", 0);
  expect((await fetch(`${server.url}/assets/absent.js`)).status).toBe(404);
});

test("the player loads under 250 KB of script, none of it the console's, and nothing from elsewhere", async ({
  page,
  server,
}) => {
  const { id } = await server.upload(makeClip(4), "Lecture", "public");
  async function load(path: string, ready: () => Promise<void>) {
    const requests: Request[] = [];
    page.on("request", (request) => requests.push(request));
    await page.goto(server.url + path);
    await ready();
    expect(new Set(requests.map((request) => new URL(request.url()).origin))).toEqual(new Set([server.url]));
    const scripts = requests.filter((request) => request.resourceType() === "script");
    const sizes = await Promise.all(scripts.map((script) => script.sizes()));
    const plain = { headers: { "Accept-Encoding": "identity" } };
    const texts = await Promise.all(scripts.map(async (script) => (await fetch(script.url(), plain)).text()));
    return { sentBytes: sizes.reduce((sum, size) => sum + size.responseBodySize, 0), text: texts.join("") };
  }

  const player = await load(`/watch/${id}`, () => expectPlaying(page.locator("video")));
  expect(player.sentBytes).toBeGreaterThan(100_000);
  expect(player.sentBytes).toBeLessThan(250_000);
  const console = await load("/", () => expect(page.getByLabel("Password")).toBeVisible());
  for (const words of ["Choose a password", "Drop to upload", "react.transitional"]) {
    expect(console.text.includes(words), words).toBe(true);
    expect(player.text.includes(words), words).toBe(false);
  }
});

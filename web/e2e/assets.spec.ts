import { expect, type Response } from "@playwright/test";

import { test } from "./fixtures";

test("pages are checked at each visit, and their assets are kept for good", async ({ page, server }) => {
  const responses: Response[] = [];
  page.on("response", (response) => responses.push(response));
  const html = await page.goto(server.url);
  expect(html?.headers()).toMatchObject({
    "cache-control": "no-cache",
    "content-security-policy": expect.stringContaining("default-src 'none'; script-src 'self';"),
  });

  const assets = responses.filter((response) => response.url().includes("/assets/"));
  expect(new Set(assets.map((asset) => asset.headers()["content-type"]))).toEqual(
    new Set(["text/css; charset=utf-8", "text/javascript; charset=utf-8"]),
  );
  for (const asset of assets) expect(asset.headers()["cache-control"]).toContain("immutable");
  await expect(page.locator("header img")).not.toHaveJSProperty("naturalWidth", 0);
  expect((await fetch(`${server.url}/assets/absent.js`)).status).toBe(404);
});

test("the player loads none of the library's script", async ({ page, server }) => {
  async function scriptOf(path: string): Promise<string> {
    const urls: string[] = [];
    page.on("request", (request) => {
      if (request.resourceType() === "script") urls.push(request.url());
    });
    await page.goto(server.url + path);
    return (await Promise.all(urls.map(async (url) => (await fetch(url)).text()))).join("");
  }

  for (const words of ["Admin token", "Drop to upload"]) {
    expect(await scriptOf("/")).toContain(words);
    expect(await scriptOf("/watch/any")).not.toContain(words);
  }
});

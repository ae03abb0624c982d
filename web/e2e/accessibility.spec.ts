import { AxeBuilder } from "@axe-core/playwright";
import { expect } from "@playwright/test";

import { expectPlaying, expectSeek, makeFeature } from "./clip";
import { button, signIn, test } from "./fixtures";
import { answer } from "./server";

const feature = makeFeature();

const SCREENS = [
  { colorScheme: "light", viewport: { width: 1280, height: 800 } },
  { colorScheme: "dark", viewport: { width: 320, height: 640 } },
] as const;

for (const screen of SCREENS) {
  test.describe(`${screen.colorScheme}, ${screen.viewport.width} pixels wide`, () => {
    test.use(screen);

    test("no page overflows, and axe-core finds nothing serious", async ({ page, server }) => {
      async function check(name: string) {
        await expect(page.locator(".spinner")).toHaveCount(0);
        const { violations } = await new AxeBuilder({ page })
          .setLegacyMode()
          .options({ preload: false, resultTypes: ["violations"] })
          .analyze();
        const serious = violations.filter(({ impact }) => impact === "serious" || impact === "critical");
        expect
          .soft(
            serious.flatMap(({ id, nodes }) =>
              nodes.map(({ html, failureSummary = "" }) => `${id}: ${html} ${failureSummary}`),
            ),
            name,
          )
          .toEqual([]);
        const overflows = (all: Element[]) =>
          all.some(({ scrollWidth, clientWidth }) => scrollWidth > clientWidth);
        expect
          .soft(await page.locator("html, dialog").evaluateAll(overflows), `${name} overflows`)
          .toBe(false);
      }
      const title = "W".repeat(120);
      const { id } = await server.upload(feature, title, "private");

      for (const path of [`/watch/${id}`, "/"]) {
        await page.goto(server.url + path);
        await expect(page.getByText("Sign in").first()).toBeVisible();
        await check(`${path} for a stranger`);
      }
      await signIn(page, server);
      await check("the library");
      await button(page, `Details of ${title}`).click();
      for (const tab of ["Details", "About", "Place", "Share", "Access", "Tracks", "File", "Viewing"]) {
        await button(page, tab).click();
        await check(tab);
      }
      const course = await answer<{ id: string }>(server.request("POST", "/collections", { name: title }));
      await answer(server.request("PATCH", `/ropes/${id}`, { collection: course.id }));
      await page.goto(`${server.url}/?in=${course.id}`);
      await button(page, "Manage").click();
      for (const tab of ["Details", "Order"]) {
        await button(page, tab).click();
        await check(`a collection's ${tab}`);
      }
      const channel = await answer<{ id: string }>(server.request("POST", "/channels", { name: "Hall" }));
      for (const path of [
        "/",
        "/trash",
        `/embed/collection/${course.id}`,
        `/edit/${id}`,
        `/embed/${id}`,
        "/channels",
        `/live/${channel.id}`,
        "/cluster",
        "/people",
        "/viewers",
        "/account",
        "/reference",
      ]) {
        await page.goto(server.url + path);
        await expect(page.getByRole("heading", { level: 1 })).toBeAttached();
        if (path === "/reference") await page.getByText("/api/v1/ropes/{id}/edits", { exact: true }).click();
        await check(path);
      }
      await page.goto(`${server.url}/sites`);
      for (const tab of ["Signing keys", "Webhooks", "Events", "Embedding", "Single sign-on"]) {
        await button(page, tab).click();
        await check(tab);
      }
      await page.goto(`${server.url}/watch/${id}`);
      await expectPlaying(page.locator("video"));
      await expectSeek(page.locator("video"), 30);
      await page.locator("media-time-range").hover();
      await check("the player");
      await page.locator("media-settings-menu-button").click();
      await page.getByRole("menuitem", { name: "Chapters" }).click();
      await check("the player's menu");
    });
  });
}

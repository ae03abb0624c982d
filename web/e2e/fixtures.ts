import { mkdtemp, rm } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";

import { test as base, expect, type Page } from "@playwright/test";

import { Server } from "./server";

/** Gives each test a server of its own, and fails it if a page throws or breaks its security policy. */
export const test = base.extend<{ serverFlags: string[]; server: Server }>({
  serverFlags: [[], { option: true }],

  server: async ({ serverFlags }, use, info) => {
    const data = await mkdtemp(join(tmpdir(), "ropewalk-e2e-"));
    const server = new Server(data, serverFlags);
    try {
      await server.start();
      await use(server);
    } finally {
      await server.kill();
      await rm(data, { recursive: true });
      if (info.status !== info.expectedStatus) await info.attach("server log", { body: server.log });
    }
  },

  page: async ({ page }, use) => {
    const faults: string[] = [];
    page.on("pageerror", (error) => faults.push(error.message));
    page.on("console", (message) => {
      if (message.text().includes("Content Security Policy")) faults.push(message.text());
    });
    await use(page);
    expect(faults).toEqual([]);
  },
});

export async function submitToken(page: Page, token: string): Promise<void> {
  await page.getByLabel("Admin token").fill(token);
  await page.getByRole("button", { name: "Sign in" }).click();
}

export async function signIn(page: Page, server: Server): Promise<void> {
  await page.goto(server.url);
  await submitToken(page, server.token);
  await expect(page.getByRole("heading", { name: "Library", exact: true })).toBeVisible();
}

/** Uploads with the library's button. */
export async function chooseFile(page: Page, name: string, buffer: Buffer): Promise<void> {
  const chooser = page.waitForEvent("filechooser");
  await page.getByRole("button", { name: "Upload" }).click();
  await (await chooser).setFiles({ name, mimeType: "video/mp4", buffer });
}

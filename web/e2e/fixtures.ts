import { mkdtemp, rm } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";

import { test as base, expect, type Locator, type Page } from "@playwright/test";

import { answer, Server } from "./server";

/** Gives each test a server of its own, and fails it if a page throws or breaks its security policy. */
export const test = base.extend<{ serverFlags: string[]; server: Server; members: Server[] }>({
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

  /** `server` and two more, once all three vote. */
  members: async ({ server, serverFlags }, use) => {
    const data = await mkdtemp(join(tmpdir(), "ropewalk-e2e-"));
    const others = ["second", "third"].map((name) => new Server(join(data, name), serverFlags));
    try {
      for (const other of others) await other.start(server);
      const roles = async () => (await server.cluster()).coordinators.map(({ role }) => role).sort();
      await expect.poll(roles).toEqual(["follower", "follower", "leader"]);
      await use([server, ...others]);
    } finally {
      for (const other of others) await other.kill();
      await rm(data, { recursive: true });
    }
  },

  page: async ({ page }, use) => {
    const faults = faultsOf(page);
    await use(page);
    expect(faults).toEqual([]);
  },
});

/** Collects what a page throws, and its breaches of the security policy. */
export function faultsOf(page: Page): string[] {
  const faults: string[] = [];
  page.on("pageerror", (error) => faults.push(error.message));
  page.on("console", (message) => {
    if (/Content Security Policy|TrustedHTML|TrustedScript/.test(message.text())) faults.push(message.text());
  });
  return faults;
}

export const PASSWORD = "correct horse";

export const button = (within: Page | Locator, name: string) =>
  within.getByRole("button", { name, exact: true });

export async function submitPassword(page: Page, name: string, password = PASSWORD): Promise<void> {
  await page.getByLabel("Name").fill(name);
  await page.getByLabel("Password").fill(password);
  await button(page, "Sign in").click();
}

/** Gives the admin a password, and opens `path` as them. */
export async function signIn(page: Page, server: Server, path = "/"): Promise<void> {
  await answer(server.request("PATCH", "/users/admin", { password: PASSWORD }));
  await page.goto(server.url + (path.startsWith("/watch/") ? "/" : path));
  await submitPassword(page, "admin");
  await expect(button(page, "Sign out")).toBeVisible();
  if (path.startsWith("/watch/")) await page.goto(server.url + path);
}

/** Uploads with the library's button, from memory or from a path. */
export async function chooseFile(page: Page, name: string, buffer?: Buffer): Promise<void> {
  const chooser = page.waitForEvent("filechooser");
  await button(page, "Upload").click();
  await (await chooser).setFiles(buffer ? { name, mimeType: "video/mp4", buffer } : name);
}

/** Adds a user who has the usual password, and gives a way to call the API as them. */
export async function addUser(server: Server, name: string, role: string): Promise<Server["request"]> {
  await answer(server.request("POST", "/users", { name, role, password: PASSWORD }));
  const { secret } = await answer<{ secret: string }>(
    server.request("POST", "/tokens", { name, user: name }),
  );
  return (method, path, body) => server.request(method, path, body, secret);
}

/** Lets the next `times` writes to `url` reach the server, and loses their answers. */
export async function loseAnswers(page: Page, url: RegExp, times: number): Promise<void> {
  let left = times;
  await page.route(url, async (route) => {
    if (route.request().method() === "GET" || left-- <= 0) return route.continue();
    await route.fetch({ headers: await route.request().allHeaders() });
    return route.abort();
  });
}

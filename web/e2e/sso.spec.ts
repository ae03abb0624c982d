import { expect, type Page } from "@playwright/test";

import { expectPlaying, makeClip } from "./clip";
import { test as base, button, signIn, submitPassword } from "./fixtures";
import { CLIENT, IdentityProvider } from "./provider";
import { answer, type Schemas, type Server } from "./server";

const test = base.extend<{ provider: IdentityProvider }>({
  provider: async ({ server }, use) => {
    const provider = new IdentityProvider(server.url);
    await provider.start();
    await use(provider);
    await provider.close();
  },
});

function configure(server: Server, provider: IdentityProvider, rules = {}): Promise<unknown> {
  return answer(
    server.request("PUT", "/cluster/sso", { name: "Campus", issuer: provider.url, ...CLIENT, ...rules }),
  );
}

async function enterAs(page: Page, subject: string): Promise<void> {
  await page.getByRole("link", { name: "Sign in with Campus" }).click();
  await page.getByLabel("Subject").fill(subject);
  await page.getByLabel("Subject").press("Enter");
}

async function signInAs(page: Page, server: Server, subject: string): Promise<Schemas["Me"]> {
  await page.context().clearCookies();
  await page.goto(server.url);
  await enterAs(page, subject);
  await expect(button(page, "Sign out")).toBeVisible();
  return page.evaluate(async () => (await fetch("/api/v1/me")).json() as Promise<Schemas["Me"]>);
}

test("an admin sets it up in the console, and a student signs in from the watch page and out again", async ({
  page,
  server,
  provider,
}) => {
  provider.people.set("s1", { preferred_username: "Ada", groups: ["physics"] });
  await signIn(page, server, "/sites");
  await button(page, "Single sign-on").click();
  await page.getByLabel("Issuer", { exact: true }).fill(`${provider.url}/wrong`);
  await page.getByLabel("Client id", { exact: true }).fill(CLIENT.client_id);
  await page.getByLabel("Client secret").fill(CLIENT.client_secret);
  await page.getByLabel("Name on the sign-in button").fill("Campus");
  await button(page, "Save").click();
  await expect(page.getByRole("alert")).toContainText("404");
  await page.getByLabel("Issuer", { exact: true }).fill(provider.url);
  await button(page, "Save").click();
  await expect(button(page, "Turn off")).toBeVisible();
  await button(page, "Sign out").click();
  await expect(page.getByLabel("Password")).toBeVisible();

  const { id } = await server.upload(makeClip(10), "Lecture", "private");
  await answer(server.request("POST", "/groups", { name: "physics" }));
  await answer(server.request("PATCH", `/ropes/${id}/access`, { groups: { physics: "play" } }));
  await page.goto(`${server.url}/watch/${id}`);
  await page.getByRole("link", { name: "Sign in" }).click();
  await enterAs(page, "s1");
  await expectPlaying(page.locator("video"));

  await page.goto(server.url);
  await button(page, "Sign out").click();
  await button(page, "Leave the provider").click();
  await page.getByRole("link", { name: "Sign in with Campus" }).click();
  await expect(page.getByLabel("Subject")).toBeVisible();
  const shown = [
    server.log,
    await (await server.request("GET", "/audit")).text(),
    await (await server.request("GET", "/cluster/sso")).text(),
  ];
  expect(shown[1]).toContain("Signed in at the identity provider");
  expect(shown.join()).not.toMatch(/client's secret|eyJ/);
});

test("an account follows its subject and its claims, never its name, across a change of keys", async ({
  page,
  server,
  provider,
}) => {
  await configure(server, provider, { admins: ["ops"], editors: ["staff"], viewers: ["students"] });
  provider.people.set("s1", { preferred_username: "admin", groups: ["staff", "physics"] });
  provider.people.set("s2", { preferred_username: "admin", groups: ["students"] });
  expect(await signInAs(page, server, "s1")).toMatchObject({
    name: "admin-2",
    role: "editor",
    groups: ["physics", "staff"],
  });
  const setPassword = () =>
    fetch("/api/v1/me/password", { method: "POST", body: '{"new_password": "a way around"}' }).then(
      (it) => it.status,
    );
  expect(await page.evaluate(setPassword)).toBe(403);
  expect(await signInAs(page, server, "s2")).toMatchObject({ name: "admin-3", role: "viewer" });

  await answer(server.request("POST", "/groups", { name: "by-hand" }));
  await server.request("PUT", "/groups/by-hand/members/admin-2");
  provider.people.set("s1", { preferred_username: "renamed", groups: ["ops"] });
  await provider.changeKeys();
  expect(await signInAs(page, server, "s1")).toMatchObject({
    name: "admin-2",
    role: "admin",
    groups: ["by-hand", "ops"],
  });

  await answer(server.request("PATCH", "/users/admin-3", { disabled: true }));
  provider.people.set("s3", { groups: ["alumni"] });
  for (const [subject, words] of Object.entries({
    s2: "is disabled",
    s3: "no role here",
    s4: "<b>nobody</b> has that name",
  })) {
    await page.context().clearCookies();
    await page.goto(server.url);
    await enterAs(page, subject);
    await expect(page.getByRole("alert")).toContainText(words);
  }
  expect((await answer<Schemas["UserPage"]>(server.request("GET", "/users"))).items).toHaveLength(3);
  expect(
    (await server.request("PUT", "/cluster/sso", { issuer: provider.url, ...CLIENT, viewer: ["a"] })).status,
  ).toBe(400);
});

test("a sign-in ends only in the browser that began it, and only once", async ({
  page,
  browser,
  server,
  provider,
}) => {
  await configure(server, provider);
  provider.people.set("s1", { email: "ada@campus.example" });
  const callback = page.waitForRequest(/sso\/callback/);
  expect(await signInAs(page, server, "s1")).toMatchObject({ name: "ada@campus.example", role: "viewer" });
  const [url, victim] = [(await callback).url(), await browser.newPage()];
  for (const hasBegunItsOwn of [false, true]) {
    if (hasBegunItsOwn) await victim.goto(`${server.url}/api/v1/sso/login`);
    await victim.goto(url);
    await expect(victim.getByRole("alert")).toContainText("another browser");
  }
  await victim.close();
  await page.goto(url);
  await expect(page.getByRole("alert")).toContainText("invalid_grant");
});

test("a provider that is down or slow gets a clear page, and stops nobody who is signed in", async ({
  page,
  browser,
  server,
  provider,
}) => {
  await configure(server, provider);
  provider.people.set("s1", { preferred_username: "ada" });
  await signInAs(page, server, "s1");
  const newcomer = await browser.newPage();
  for (const [trouble, words] of [
    ["resets", "is not available"],
    ["hangs", "did not answer within 5 s"],
  ] as const) {
    provider.trouble = trouble;
    // The server goes by what it found a moment ago.
    await expect
      .poll(async () => (await fetch(`${server.url}/api/v1/sso/login`, { redirect: "manual" })).text())
      .toContain(words);
    await newcomer.goto(server.url);
    await newcomer.getByRole("link", { name: "Sign in with Campus" }).click();
    await expect(newcomer.getByRole("alert")).toContainText(words);
    await page.reload();
    await expect(button(page, "Sign out")).toBeVisible();
  }
  await answer(server.request("PATCH", "/users/admin", { password: "correct horse" }));
  await newcomer.getByRole("link", { name: "Go to the sign-in page" }).click();
  await submitPassword(newcomer, "admin");
  await expect(button(newcomer, "Sign out")).toBeVisible();
  await newcomer.close();
  await button(page, "Sign out").click();
  await expect(
    page.getByRole("heading", { name: "signed out here, but not at the identity provider" }),
  ).toBeVisible();
});

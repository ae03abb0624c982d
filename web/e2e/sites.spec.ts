import { spawn } from "node:child_process";
import { readFileSync } from "node:fs";
import { dirname, resolve } from "node:path";
import { text } from "node:stream/consumers";

import { expect, type Page } from "@playwright/test";
import { exportJWK, exportPKCS8, exportSPKI, generateKeyPair, SignJWT } from "jose";
import { Webhook } from "standardwebhooks";

import { expectPlaying, expectSeek, makeClip, shownFrame } from "./clip";
import { button, signIn, test } from "./fixtures";
import { serve } from "./loopback";
import { answer, BINARY, type Schemas, type Server } from "./server";

const clip = makeClip(60);
const REPOSITORY = resolve(import.meta.dirname, "../..");
const PLAYER_JS = readFileSync(
  resolve(REPOSITORY, "web/node_modules/player.js/dist/player-0.1.0.js"),
  "utf8",
);

function sign(
  kid: string,
  alg: string,
  key: Parameters<SignJWT["sign"]>[0],
  claims: object,
): Promise<string> {
  return new SignJWT({ sub: "ada", ...claims })
    .setProtectedHeader({ alg, kid })
    .setExpirationTime("1h")
    .sign(key);
}

async function signer(server: Server): Promise<(claims: object) => Promise<string>> {
  const { id, secret } = await answer<Schemas["IssuedSigningKey"]>(
    server.request("POST", "/signing-keys", { name: "site" }),
  );
  return (claims) => sign(id, "HS256", Buffer.from(secret ?? ""), claims);
}

/** A page at another site, with the frame and a `player` for it. */
async function frameAt(page: Page, src: (site: string) => Promise<string>): Promise<void> {
  let html = "";
  const site = await serve((_, response) => response.setHeader("Content-Type", "text/html").end(html));
  html = `<iframe src="${await src(site.url)}" allow="autoplay"></iframe><script>${PLAYER_JS}</script><script>
    const player = new playerjs.Player(document.querySelector("iframe")), heard = new Map();
    for (const name of playerjs.EVENTS.all()) player.on(name, (value) => heard.set(name, value ?? true));
    const get = (name) => new Promise((resolve) => player[name](resolve));</script><button>Activate</button>`;
  await page.goto(site.url);
  await button(page, "Activate").click();
  await site.close();
}

test("the example site works as its guide says", async ({ page, server }) => {
  // The reader's port may be taken here. Nothing else is changed.
  const free = await serve(() => undefined);
  await free.close();
  const [, script = ""] =
    /```sh\n(.*?)```/s.exec(readFileSync(`${REPOSITORY}/docs/guides/sites.md`, "utf8")) ?? [];
  const env = {
    PATH: `${dirname(BINARY)}:${process.env.PATH ?? ""}`,
    ROPEWALK_URL: server.url,
    ROPEWALK_TOKEN: server.token,
  };
  const commands = script.replace("http://localhost:3000", free.url);
  const shell = spawn("bash", ["-euc", commands], {
    cwd: REPOSITORY,
    env,
    detached: true,
    stdio: ["ignore", "pipe", "inherit"],
  });
  try {
    let printed = "";
    shell.stdout.on("data", (piece: Buffer) => (printed += piece.toString()));
    await expect.poll(() => printed).toContain("The example site is at");

    await page.goto(`${free.url}/?student=ada`);
    await page
      .getByLabel("Add a lesson")
      .setInputFiles({ name: "Week 1.mp4", mimeType: "video/mp4", buffer: clip });
    await expect(page.getByRole("status")).toHaveText("Uploaded");
    await button(page, "Week 1").click();
    await expect(page.getByRole("status")).toHaveText("Ready");
    expect(await server.ropes()).toMatchObject([{ title: "Week 1", public: false }]);

    await button(page, "Play").click();
    const video = page.frameLocator("iframe").locator("video");
    await expect.poll(async () => parseFloat(await page.locator("#time").innerText())).toBeGreaterThan(2);
    await button(page, "Pause").click();
    await expect(page.getByRole("status")).toHaveText("Paused");
    await expect(video).toHaveJSProperty("paused", true);
    const stoppedS = await video.evaluate((video: HTMLVideoElement) => video.currentTime);
    const errorS = async () => {
      const [, watchedS, atS] =
        /ada has watched (.+) s, and stopped at (.+) s/.exec(await page.locator("#progress").innerText()) ??
        [];
      return Math.max(...[watchedS, atS].map((it) => Math.abs(Number(it) - stoppedS)));
    };
    await expect.poll(errorS).toBeLessThan(0.5);
    expect((await fetch(`${free.url}/webhook`, { method: "POST", body: "{}" })).status).toBe(400);
  } finally {
    if (shell.pid !== undefined && shell.exitCode === null) process.kill(-shell.pid, "SIGKILL");
  }
});

test("grants by ES256 and EdDSA play, and a public key cannot be used as a secret", async ({ server }) => {
  const { id: rope } = await server.upload(clip, "Lecture", "private");
  const play = async (grant: string) => {
    const response = await fetch(`${server.url}/play/${rope}.mp4?grant=${grant}`, { redirect: "manual" });
    return response.status === 307
      ? "plays"
      : ((await response.json()) as Schemas["Problem"]).type.split(":").pop();
  };
  const add = (public_key: string) => server.request("POST", "/signing-keys", { name: "site", public_key });
  for (const algorithm of ["ES256", "EdDSA"]) {
    const [own, other] = [
      await generateKeyPair(algorithm, { extractable: true }),
      await generateKeyPair(algorithm),
    ];
    for (const key of [await exportSPKI(own.publicKey), JSON.stringify(await exportJWK(own.publicKey))]) {
      const made = await answer<Schemas["IssuedSigningKey"]>(add(key));
      expect(made).toMatchObject({ algorithm, secret: null });
      expect(await play(await sign(made.id, algorithm, own.privateKey, { rope }))).toBe("plays");
      expect(await play(await sign(made.id, algorithm, other.privateKey, { rope }))).toBe("grant-signature");
      expect(await play(await sign(made.id, "HS256", Buffer.from(key), { rope }))).toBe("grant-algorithm");
    }
    for (const key of [await exportPKCS8(own.privateKey), JSON.stringify(await exportJWK(own.privateKey))]) {
      expect(await (await add(key)).text()).toContain("is a private key");
    }
  }
  const offCurve = JSON.stringify({ crv: "P-256", x: "A".repeat(43), y: "A".repeat(43) });
  for (const key of [await exportSPKI((await generateKeyPair("RS256")).publicKey), offCurve, ""]) {
    expect((await add(key)).status).toBe(400);
  }
});

test("player.js steers the frame, which only the grant's sites may have", async ({
  page,
  context,
  server,
}) => {
  const [{ id: rope }, grant] = [await server.upload(clip, "Lecture", "private"), await signer(server)];
  const embed = async (claims: object) =>
    `${server.url}/embed/${rope}?grant=${await grant({ rope, ...claims })}`;
  const heard = (name: string) => expect.poll(() => page.evaluate(`heard.get("${name}")`));
  await frameAt(page, (site) => embed({ sites: [site] }));
  expect(await page.evaluate("Promise.all(['getPaused', 'getDuration'].map(get))")).toEqual([
    true,
    expect.closeTo(60, 0),
  ]);
  expect(await server.reservations()).toBe(0);
  await page.evaluate("player.setCurrentTime(30), player.setVolume(40), player.mute(), player.play()");
  await expect.poll(() => page.evaluate("heard.get('timeupdate')?.seconds")).toBeGreaterThan(30.5);
  expect(await page.evaluate("Promise.all(['getPaused', 'getVolume', 'getMuted'].map(get))")).toEqual([
    false,
    40,
    true,
  ]);
  await page.evaluate("player.setCurrentTime(59)");
  await heard("ended").toBe(true);

  await frameAt(page, () => embed({ rope: "0".repeat(26) }));
  await heard("error").toMatchObject({ msg: expect.stringContaining("does not exist") });
  await expect(page.frameLocator("iframe").getByRole("alert")).toContainText("is not open to you");

  const stranger = await context.newPage();
  const refusal = stranger.waitForEvent("console", (message) => message.text().includes("frame-ancestors"));
  await frameAt(stranger, () => embed({ sites: ["https://elsewhere.example"] }));
  await refusal;
  expect(await stranger.evaluate("heard.size")).toBe(0);
});

test("a viewer goes on from another device, and an admin sees them, ends the session and erases them", async ({
  page,
  browser,
  server,
}) => {
  const [{ id: rope }, grant] = [await server.upload(clip, "Lecture", "private"), await signer(server)];
  const watch = async (device: Page, sub: string) =>
    device.goto(`${server.url}/watch/${rope}?grant=${await grant({ rope, sub })}`);
  await watch(page, "ada");
  await expect.poll(() => shownFrame(page.locator("video"))).toBeGreaterThan(10);
  await expectSeek(page.locator("video"), 300);
  // Someone else at the same browser starts from the beginning.
  await watch(page, "bob");
  await expectPlaying(page.locator("video"));
  await expect(page.getByText("Resumed at")).toHaveCount(0);
  await expectSeek(page.locator("video"), 100);
  await page.goto("about:blank");
  const record = async (viewer: string) =>
    (await answer<Schemas["Viewing"]>(server.request("GET", `/ropes/${rope}/viewing?viewer=${viewer}`)))
      .viewers[0];
  await expect.poll(async () => (await record("ada"))?.stopped_at_s).toBeCloseTo(30, 0);
  await expect.poll(async () => (await record("bob"))?.stopped_at_s).toBeCloseTo(10, 0);
  expect((await record("ada"))?.watched_share).toBeLessThan(0.5);

  const phone = await browser.newPage();
  await watch(phone, "ada");
  await expect(phone.getByText("Resumed at 0:30")).toBeVisible();
  await signIn(page, server, "/viewers");
  await button(page, "End the session of ada").click();
  await button(page, "End session").click();
  await expect(phone.getByRole("alert")).toContainText("This session was ended");
  await expect(page.getByText("Nobody is watching.")).toBeVisible();
  await phone.close();

  await page.getByLabel("Viewer whose records to erase").fill("bob");
  await button(page, "Erase").click();
  await button(page, "Erase for good").click();
  await expect(page.getByText("Erased the records")).toBeVisible();
  await page.goto(server.url);
  await button(page, "Details of Lecture").click();
  await button(page, "Viewing").click();
  await expect(
    page.getByRole("img", { name: /Plays that reached each part. The highest is \d plays? at/ }),
  ).toBeVisible();
  await expect(page.getByRole("list", { name: "Viewers" }).locator("strong")).toHaveText(["ada"]);
  const download = page.waitForEvent("download");
  await page.getByRole("link", { name: "Viewers as CSV" }).click();
  expect(await text(await (await download).createReadStream())).toContain('"Lecture","ada",grant');
});

test("an admin adds a webhook and a key in the console, and resends an event", async ({ page, server }) => {
  const requests: { body: string; headers: Record<string, string> }[] = [];
  const receiver = await serve((request, response) => {
    void text(request).then((body) => {
      requests.push({ body, headers: request.headers as Record<string, string> });
      response.end();
    });
  });
  await signIn(page, server, "/sites");
  await page.getByLabel("What it is for").fill("Course site");
  await button(page, "Create key").click();
  const [kid, key] = [
    await page.getByLabel("Key id", { exact: true }).inputValue(),
    await page.getByLabel("Secret", { exact: true }).inputValue(),
  ];

  await button(page, "Webhooks").click();
  await page.getByLabel("Address to send events to").fill(receiver.url);
  await page.getByLabel("Title ready").check();
  await button(page, "Add webhook").click();
  const webhook = new Webhook(await page.getByLabel("Secret", { exact: true }).inputValue());
  const { id: rope } = await server.upload(clip, "Łódź <b>", "private");
  const grant = await sign(kid, "HS256", Buffer.from(key), { rope });
  expect((await server.request("GET", `/ropes/${rope}`, undefined, grant)).status).toBe(200);

  await page.getByRole("button", { name: "Log of" }).click();
  await expect(page.getByRole("list", { name: "Log" })).toContainText(/Title ready.*Łódź <b>.*Delivered/);
  await button(page, "Resend").click();
  await expect.poll(() => requests.length).toBe(2);
  const event = { id: requests[0]?.headers["webhook-id"], type: "rope.ready", data: { id: rope } };
  expect(requests.map(({ body, headers }) => webhook.verify(body, headers))).toMatchObject([event, event]);
  await receiver.close();
});

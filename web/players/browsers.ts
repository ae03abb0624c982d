// Three engines behind one interface: Firefox through BiDi, WebKitGTK through WebDriver, and Chromium.

import { once } from "node:events";
import { mkdirSync, writeFileSync } from "node:fs";
import { type AddressInfo, createServer } from "node:net";
import { join } from "node:path";

import { chromium, expect } from "@playwright/test";

import { type Desktop, SCREEN } from "./desktop";

export interface Browser {
  open(url: string): Promise<unknown>;
  /** Evaluates an expression, which may give a promise, in the page. It is no gesture of the user's. */
  evaluate(expression: string): Promise<unknown>;
  click(x: number, y: number): Promise<void>;
  close(): Promise<void>;
}

async function freePort(): Promise<number> {
  const server = createServer();
  await once(server.listen(0, "127.0.0.1"), "listening");
  const { port } = server.address() as AddressInfo;
  await once(server.close(), "close");
  return port;
}

async function listening(port: number): Promise<void> {
  const answers = () =>
    fetch(`http://127.0.0.1:${port}/status`).then(
      () => true,
      () => false,
    );
  await expect.poll(answers).toBe(true);
}

function clickAt(x: number, y: number): object[] {
  const actions = [
    { type: "pointerMove", x, y },
    { type: "pointerDown", button: 0 },
    { type: "pointerUp", button: 0 },
  ];
  return [{ type: "pointer", id: "mouse", parameters: { pointerType: "mouse" }, actions }];
}

const asJson = (expression: string) =>
  `Promise.resolve(${expression}).then((it) => JSON.stringify(it ?? null))`;

async function firefox(desktop: Desktop): Promise<Browser> {
  const [port, profile] = [await freePort(), join(desktop.folder, "firefox")];
  mkdirSync(profile);
  // Under automation it would otherwise let anything play unasked.
  writeFileSync(join(profile, "user.js"), 'user_pref("media.autoplay.default", 1);\n');
  desktop.start(
    "firefox-esr",
    `--remote-debugging-port ${port} --profile ${profile} --width ${SCREEN.width} --height ${SCREEN.height}`,
  );
  await listening(port);
  const socket = new WebSocket(`ws://127.0.0.1:${port}/session`);
  await once(socket, "open");
  let id = 0;
  async function call<Result>(method: string, params: object): Promise<Result> {
    socket.send(JSON.stringify({ id: ++id, method, params }));
    const [{ data }] = (await once(socket, "message")) as [{ data: string }];
    const answer = JSON.parse(data) as { type: string; result: Result & { type?: string } };
    if (answer.type !== "success" || answer.result.type === "exception") throw new Error(data);
    return answer.result;
  }
  await call("session.new", { capabilities: {} });
  const context = (await call<{ contexts: { context: string }[] }>("browsingContext.getTree", {})).contexts[0]
    ?.context;
  return {
    open: (url) => call("browsingContext.navigate", { context, url, wait: "complete" }),
    async evaluate(expression) {
      const params = { expression: asJson(expression), target: { context }, awaitPromise: true };
      return JSON.parse(
        (await call<{ result: { value: string } }>("script.evaluate", params)).result.value,
      ) as unknown;
    },
    click: (x, y) => call("input.performActions", { context, actions: clickAt(x, y) }),
    close: () => call("browser.close", {}),
  };
}

async function webKit(desktop: Desktop): Promise<Browser> {
  const port = await freePort();
  // With no graphics card, compositing takes so long that every picture is shown late.
  desktop.start("WebKitWebDriver", `--port=${port}`, {
    env: { ...desktop.env, WEBKIT_DISABLE_COMPOSITING_MODE: "1" },
  });
  await listening(port);
  async function call<Result>(path: string, body?: object): Promise<Result> {
    const request = { method: body ? "POST" : "DELETE", body: JSON.stringify(body) };
    const response = await fetch(`http://127.0.0.1:${port}/session${path}`, request);
    if (!response.ok) throw new Error(await response.text());
    return ((await response.json()) as { value: Result }).value;
  }
  const session = `/${(await call<{ sessionId: string }>("", { capabilities: {} })).sessionId}`;
  return {
    open: (url) => call(`${session}/url`, { url }),
    async evaluate(expression) {
      const body = { script: `return ${asJson(expression)}`, args: [] };
      return JSON.parse(await call<string>(`${session}/execute/sync`, body)) as unknown;
    },
    click: (x, y) => call(`${session}/actions`, { actions: clickAt(x, y) }),
    close: () => call(session),
  };
}

async function chrome({ env }: Desktop): Promise<Browser> {
  const args = [`--window-size=${SCREEN.width},${SCREEN.height}`, "--window-position=0,0", "--disable-gpu"];
  const browser = await chromium.launch({ executablePath: process.env.CHROMIUM, headless: false, env, args });
  const page = await browser.newPage({ viewport: null });
  return {
    open: (url) => page.goto(url),
    evaluate: (expression) => page.evaluate(expression),
    click: (x, y) => page.mouse.click(x, y),
    close: () => browser.close(),
  };
}

export const BROWSERS = { Chromium: chrome, Firefox: firefox, WebKitGTK: webKit };

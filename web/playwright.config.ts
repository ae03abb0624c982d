import { execFileSync } from "node:child_process";

import { defineConfig } from "@playwright/test";

/** The system's browser: Playwright's own is never downloaded. */
function chromium(): string {
  const name = process.env.CHROMIUM ?? "chromium";
  try {
    return execFileSync("sh", ["-c", 'command -v "$0"', name], { encoding: "utf8" }).trim();
  } catch {
    throw new Error(`${name} was not found; set CHROMIUM to the path of a Chromium or Chrome`);
  }
}

export default defineConfig({
  testDir: "e2e",
  forbidOnly: true,
  workers: 2,
  timeout: 120_000,
  expect: { timeout: 30_000 },
  reporter: "list",
  use: {
    screenshot: "only-on-failure",
    launchOptions: {
      executablePath: chromium(),
      args: [
        // What a desktop browser does; without a window it may be another.
        "--autoplay-policy=document-user-activation-required",
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-gpu",
        "--disable-quic",
        "--disable-sync",
      ],
    },
  },
});

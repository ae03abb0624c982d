import { defineConfig } from "@playwright/test";

/** One player at a time, since each must keep up with the clock. */
export default defineConfig({
  testDir: "players",
  forbidOnly: true,
  workers: 1,
  timeout: 300_000,
  expect: { timeout: 30_000 },
  reporter: "list",
});

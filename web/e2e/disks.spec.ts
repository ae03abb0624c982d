import { rmdir } from "node:fs/promises";
import { join } from "node:path";

import { expect } from "@playwright/test";

import { signIn, test } from "./fixtures";

test("a disk that cannot be written is marked on the cluster's page", async ({ page, server }) => {
  await signIn(page, server, "/cluster");
  const disks = page.getByRole("list", { name: "Disks" });
  await expect(disks.getByText("Healthy")).toBeVisible();

  // Unlike a remount, this needs no privileges.
  await rmdir(join(server.data, "disk", "incoming"));
  await expect(disks.getByText("Read-only")).toBeVisible();
  await expect(disks.getByText("Healthy")).toBeHidden();
  await expect(page.locator(".verdict")).toContainText("only serves reads");
});

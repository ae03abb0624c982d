import { expect, test } from "@playwright/test";

import { FIRST, type Happening, next } from "../pages/player/phases";

const [done, wanted, attached, closed] = (["done", "wanted", "attached", "closed"] as const).map(
  (name): Happening => ({ name }),
) as [Happening, Happening, Happening, Happening];
const fault = (fault: "starved" | "network" | "media"): Happening => ({ name: "fault", fault });
const after = (...happenings: Happening[]) => happenings.reduce(next, FIRST).phase;

test("a fault that comes during other work is taken up after it, and once", () => {
  for (const busy of [[], [done, wanted], [done, fault("starved")]]) {
    expect(after(...busy, fault("network"))).toEqual(after(...busy));
    expect(after(...busy, fault("network"), done)).toEqual({ name: "recovering", fault: "network" });
    expect(after(...busy, fault("network"), fault("network"), done, done)).toEqual({ name: "ready" });
  }
});

test("the gravest fault waits, unless its feed has been replaced", () => {
  expect(after(fault("network"), fault("media"), fault("starved"), done)).toMatchObject({ fault: "media" });
  expect(after(fault("media"), attached, done)).toEqual({ name: "ready" });
});

test("a wish to play waits for a recovery, and goes before the next", () => {
  const both = [done, fault("network"), fault("network"), wanted, done];
  expect(after(...both)).toEqual({ name: "regaining" });
  expect(after(...both, wanted, done)).toEqual({ name: "recovering", fault: "network" });
});

test("nothing follows the close", () => {
  expect(after(fault("media"), closed, done, wanted, fault("network"))).toEqual({ name: "closed" });
});

// What covers the picture when there is none to show.

import { ApiError, hasStatus, messageOf, pass } from "../common/api";
import { count } from "../common/format";
import { type Child, element } from "./dom";
import { isRefusal } from "./playback";

function notice(role: "status" | "alert", title: string, ...children: Child[]): HTMLElement {
  return element("div", { class: "notice", role }, element("h2", {}, title), ...children);
}

export function opening(): HTMLElement {
  const label = element("span", { class: "unseen" }, "Getting ready…");
  return element(
    "div",
    { class: "notice clear", role: "status" },
    element("div", { class: "spinner" }),
    label,
  );
}

export function nothingOn(): HTMLElement {
  return notice("status", "Nothing is on now", element("p", {}, "Stay here, and it starts by itself."));
}

/** `countdown` is left out of what a screen reader announces, since it changes every second. */
export function waiting(error: unknown, countdown: HTMLElement): HTMLElement {
  const [title, reason] = isRefusal(error)
    ? [
        "There is no room just now",
        "A lot of people are watching. Stay here, and it starts as soon as it can play smoothly.",
      ]
    : ["It can't start just yet", `${messageOf(error)} Stay here, and it starts by itself.`];
  return notice("status", title, element("p", {}, reason), countdown);
}

/** Where a refused viewer stands in the waiting line, if it is in one. */
export function placeInLine(error: unknown): string {
  if (!(error instanceof ApiError) || error.line === undefined) return "";
  const { place, wait_s } = error.line;
  const standing = place === 1 ? "You are next in line." : `You are number ${place} in line.`;
  if (wait_s === undefined || wait_s === null) return `${standing} It moves when a viewer leaves. `;
  const wait =
    wait_s < 90 ? count(Math.ceil(wait_s / 5) * 5, "second") : count(Math.round(wait_s / 60), "minute");
  return `${standing} The wait is about ${wait}. `;
}

export function failure(error: unknown, retry: () => void, noun = "title"): HTMLElement {
  if (error instanceof ApiError && error.kind?.startsWith("grant-")) {
    const advice = "Reload the page that brought you here.";
    return notice("alert", `This ${noun} is not open to you`, element("p", {}, `${error.message} ${advice}`));
  }
  if (pass !== undefined && hasStatus(error, 401, 403, 404)) {
    const advice = "It has expired or was withdrawn. Ask whoever sent it for a new one.";
    return notice("alert", "This link no longer works", element("p", {}, advice));
  }
  // The server does not tell a stranger which it is. A link that was cut short is a bad request.
  if (hasStatus(error, 400, 401, 403, 404)) {
    const href = `/?next=${encodeURIComponent(location.pathname.replace("/embed/", "/watch/") + location.search)}`;
    return notice(
      "alert",
      `This ${noun} is private, or does not exist`,
      element("p", {}, "Check the link, sign in, or ask its owner to share it with you."),
      element("a", { class: "button primary", href, target: self === top ? undefined : "_blank" }, "Sign in"),
    );
  }
  const again = element("button", { class: "primary", click: retry }, "Try again");
  return notice("alert", `This ${noun} could not be played`, element("p", {}, messageOf(error)), again);
}

// The control bar and its menus, from Media Chrome. Only the parts in use are imported.

import "media-chrome/dist/media-control-bar.js";
import "media-chrome/dist/media-controller.js";
import "media-chrome/dist/media-fullscreen-button.js";
import "media-chrome/dist/media-loading-indicator.js";
import "media-chrome/dist/media-mute-button.js";
import "media-chrome/dist/media-pip-button.js";
import "media-chrome/dist/media-play-button.js";
import "media-chrome/dist/media-preview-chapter-display.js";
import "media-chrome/dist/media-preview-time-display.js";
import "media-chrome/dist/media-time-display.js";
import "media-chrome/dist/media-time-range.js";
import "media-chrome/dist/media-volume-range.js";
import "media-chrome/dist/menu/media-chrome-menu-item.js";
import "media-chrome/dist/menu/media-captions-menu.js";
import "media-chrome/dist/menu/media-captions-menu-button.js";
import "media-chrome/dist/menu/media-playback-rate-menu.js";
import "media-chrome/dist/menu/media-settings-menu.js";
import "media-chrome/dist/menu/media-settings-menu-button.js";
import "media-chrome/dist/menu/media-settings-menu-item.js";

import { type Child, element, fill } from "./dom";
import type { Choice, Offer } from "./feed";

declare global {
  // eslint-disable-next-line @typescript-eslint/consistent-indexed-object-style -- it extends the DOM's map
  interface HTMLElementTagNameMap {
    [tag: `media-${string}`]: HTMLElement;
  }
}

export interface Controls {
  root: HTMLElement;
  showOffer: (offer: Offer) => void;
  showChapters: (chapters: Choice[]) => void;
}

/** Wraps `video` in controls. `stage` is the id of what fills the screen. */
export function controls(video: HTMLVideoElement, stage: string, hasSubtitles: boolean): Controls {
  const [quality, audio, chapter] = [submenu("Quality"), submenu("Audio"), submenu("Chapters")];
  const speeds = { slot: "submenu", hidden: true, rates: "0.5 0.75 1 1.25 1.5 2" };
  const speed = setting("Speed", element("media-playback-rate-menu", speeds, title("Speed")));
  let catchUp: Offer["catchUp"];
  const live = element("button", { class: "live", hidden: true, click: () => catchUp?.() }, "Live");

  video.slot = "media";
  const root = element(
    "media-controller",
    { fullscreenelement: stage, keyboardforwardseekoffset: "5", keyboardbackwardseekoffset: "5" },
    video,
    element("media-loading-indicator", { slot: "centered-chrome", noautohide: true }),
    element("media-play-button", { slot: "centered-chrome", notooltip: true }),
    element(
      "media-settings-menu",
      { hidden: true, anchor: "auto" },
      quality.item,
      audio.item,
      chapter.item,
      speed,
    ),
    hasSubtitles && element("media-captions-menu", { hidden: true, anchor: "auto" }),
    element("media-control-bar", { class: "scrubber" }, element("media-time-range")),
    element(
      "media-control-bar",
      { class: "buttons" },
      element("media-play-button"),
      element("media-mute-button"),
      element("media-volume-range"),
      element("media-time-display", { showduration: true, notoggle: true }),
      live,
      element("span", { class: "gap" }),
      hasSubtitles && element("media-captions-menu-button"),
      element("media-settings-menu-button"),
      element("media-pip-button"),
      element("media-fullscreen-button"),
    ),
  );

  return {
    root,
    showChapters: chapter.show,
    showOffer(offer) {
      quality.show(offer.qualities);
      audio.show(offer.soundtracks);
      catchUp = offer.catchUp;
      live.hidden = catchUp === undefined;
    },
  };
}

const title = (name: string) => element("div", { slot: "title" }, name);
const setting = (name: string, menu: Child) => element("media-settings-menu-item", {}, name, menu);

/** An entry of the settings menu, which is hidden while it has nothing to choose from. */
function submenu(name: string) {
  const menu = element("media-chrome-menu", { slot: "submenu", hidden: true });
  const item = setting(name, menu);
  let shown: Choice[] = [];
  menu.addEventListener("change", () => shown[Number((menu as { value?: string }).value)]?.choose());

  function show(choices: Choice[]) {
    const labels = (choices: Choice[]) => JSON.stringify(choices.map(({ label }) => label));
    const same = choices.length > 0 && labels(choices) === labels(shown);
    shown = choices;
    // New entries would take the focus from someone who is choosing.
    if (same) {
      menu.querySelectorAll("media-chrome-menu-item").forEach((entry, index) => {
        Object.assign(entry, { checked: choices[index]?.chosen });
      });
      // The entry in the settings menu names the choice, and looks again only when told.
      menu.dispatchEvent(new CustomEvent("addmenuitem"));
      return;
    }
    item.hidden = choices.length === 0;
    // The arrow keys pass over only what is disabled.
    item.toggleAttribute("disabled", item.hidden);
    const entry = ({ label, chosen }: Choice, index: number) =>
      element("media-chrome-menu-item", { type: "radio", value: String(index), checked: chosen }, label);
    fill(menu, title(name), ...choices.map(entry));
  }
  show([]);
  return { item, show };
}

import { answer, api, byId, extraUrl, hasMedium, hasRole, type Rope } from "../common/api";
import { isFocusLeftOver } from "../common/focus";
import { clock, parseTime } from "../common/format";
import { controls } from "./controls";
import { type Child, element, fill } from "./dom";
import { addChapters, addThumbnails, follow, loadSlides, type Part, subtitleTracks } from "./extras";
import type { Offer } from "./feed";
import * as notices from "./notices";
import { Playback, type Status } from "./playback";
import { savedPosition, savePosition } from "./positions";
import { keepSubtitles, remember, savedSpeed } from "./preferences";

const REMARK_MS = 8000;

/** Shows a rope, by default the one that the page's address names, in `parent`, and then calls `ready`. */
export function openStage(
  parent: Element,
  autoplay: boolean,
  ready: (stage: Stage) => void,
  failed?: (error: unknown) => void,
  id = location.pathname.split("/")[2] ?? "",
): void {
  const blank = element("div", { class: "stage" }, notices.opening());
  fill(parent, blank);
  answer(api.GET("/api/v1/ropes/{id}", byId(id))).then(
    (rope) => {
      document.title = `${rope.title} · Ropewalk`;
      const stage = new Stage(rope, autoplay);
      fill(parent, stage.root);
      ready(stage);
    },
    (error: unknown) => {
      const retry = () => openStage(parent, autoplay, ready, failed, id);
      failed?.(error);
      fill(blank, notices.failure(error, retry));
      parent.prepend(element("h1", { class: "unseen" }, "Player"));
    },
  );
}

/** The picture with its controls, slides and notices: all that the two player pages have in common. */
export class Stage {
  readonly root = element("div", { class: "stage", id: "stage" });
  readonly video = element("video", { playsinline: true, crossorigin: "anonymous" });
  readonly chapters: Promise<Part[]>;
  readonly slides: Promise<Part[]>;
  private readonly screen: HTMLElement;
  private readonly cover = element("div", { class: "cover" });
  private readonly remarks = element("div", { class: "remark", "aria-live": "polite" });
  private readonly countdown = element("p", { "aria-live": "off" });
  private readonly showOffer?: (offer: Offer) => void;
  private playback?: Playback;
  private status?: Status["kind"];
  private positionS?: number;
  private remarkTimer?: number;
  private hasBegun = false;
  private isPauseAsked = false;
  /** Where another page has asked to start. */
  private askedS?: number;
  /** Told why it could not be played. */
  onFailure?: (error: unknown) => void;

  constructor(
    readonly rope: Rope,
    autoplay: boolean,
  ) {
    const { video } = this;
    if (hasRole(rope, "poster")) video.poster = extraUrl(rope, "poster.jpg");
    const subtitles = subtitleTracks(rope);
    video.append(...subtitles);
    const preset = rope.tracks.filter(({ role }) => role === "subtitles").findIndex((track) => track.default);
    keepSubtitles(
      video,
      subtitles.map(({ track }) => track),
      subtitles[preset]?.track,
    );
    for (const track of subtitles) {
      track.addEventListener("error", () =>
        this.remark("These subtitles could not be loaded. Reload the page."),
      );
    }
    video.addEventListener("ratechange", () => remember("speed", video.playbackRate));
    addThumbnails(video, rope);
    this.chapters = addChapters(video, rope);
    this.slides = loadSlides(rope);

    // The controls need constructed style sheets. An older browser keeps its own.
    const own = "adoptedStyleSheets" in Document.prototype;
    const bar = own ? controls(video, this.root.id, subtitles.length > 0) : undefined;
    video.controls = !own;
    this.showOffer = bar?.showOffer;
    this.screen = bar?.root ?? video;
    this.root.classList.toggle("sound", !hasMedium(rope, "video") && !rope.recording);
    fill(this.root, this.screen, this.cover, this.remarks);

    void this.slides.then((slides) => this.showSlides(slides));
    void this.chapters.then((chapters) => {
      const choices = (playing: number) =>
        chapters.map(({ text, startS }, index) => ({
          label: text,
          chosen: index === playing,
          choose: () => this.seek(startS),
        }));
      follow(video, chapters, (playing) => bar?.showChapters(choices(playing)));
    });
    this.keepPosition();
    this.takeKeys();

    // An embedded player reserves nothing until someone wants to watch.
    if (autoplay) void this.begin();
    else {
      const start = element("button", { class: "start", "aria-label": `Play ${rope.title}` });
      start.append(element("span", {}, rope.title));
      start.addEventListener("click", () => {
        // Safari lets a video play later only if it was loaded within the click.
        video.load();
        void this.begin();
        this.screen.focus();
      });
      this.show(start);
    }
  }

  /** Where it is, or will start. */
  get timeS(): number {
    return this.video.readyState === this.video.HAVE_NOTHING ? (this.askedS ?? 0) : this.video.currentTime;
  }

  seek(timeS: number): void {
    if (!this.playback) this.askedS = timeS;
    else this.video.currentTime = timeS;
  }

  /** Plays or pauses as the buttons would, also before it has started. */
  setPlaying(isWanted: boolean): void {
    if (this.playback) this.playback.setPlaying(isWanted);
    else if (isWanted && !this.hasBegun) void this.begin();
    this.isPauseAsked = !isWanted;
  }

  /** Shows a few words over the picture for a while. */
  remark(...children: Child[]): void {
    fill(this.remarks, ...children);
    clearTimeout(this.remarkTimer);
    this.remarkTimer = window.setTimeout(() => fill(this.remarks), REMARK_MS);
  }

  /** Starts at the moment that the address names, or else where the viewer left off. */
  private async begin(): Promise<void> {
    const { duration_s, recording } = this.rope;
    [this.hasBegun, this.isPauseAsked] = [true, false];
    this.show(notices.opening());
    const linkedS = this.askedS ?? parseTime(new URLSearchParams(location.search).get("t") ?? "");
    // It is asked for in any case, since the answer says whose place is saved from now on.
    const saved = savedPosition(this.rope);
    const savedS = linkedS === undefined && !recording ? await saved : undefined;
    this.positionS = linkedS !== undefined && linkedS < duration_s ? linkedS : savedS;
    if (this.askedS !== undefined && this.askedS < duration_s) this.positionS = this.askedS;
    this.play(!this.isPauseAsked);
    // From here on, a reload goes on from where the viewer is.
    const dropTime = () => {
      const url = new URL(location.href);
      url.searchParams.delete("t");
      history.replaceState(null, "", url);
    };
    if (linkedS !== undefined) this.video.addEventListener("loadeddata", dropTime, { once: true });
    if (savedS === undefined) return;
    const restart = () => {
      this.seek(0);
      this.remark();
    };
    const offer = () =>
      this.remark(`Resumed at ${clock(savedS)}`, element("button", { click: restart }, "Start over"));
    this.video.addEventListener("loadeddata", offer, { once: true });
  }

  private play(autoplay: boolean): void {
    this.playback?.close();
    this.playback = new Playback(this.video, {
      rope: this.rope.id,
      version: this.rope.version,
      onOutdated: () => location.reload(),
      speed: this.rope.recording ? 1 : savedSpeed(),
      onMuted: hasMedium(this.rope, "video") ? () => this.offerSound() : undefined,
      startS: this.positionS,
      autoplay,
      isViewing: true,
      onStatus: (status) => this.showStatus(status),
      onOffer: this.showOffer,
      onRemark: (remark) => this.remark(remark),
    });
  }

  private offerSound(): void {
    const { video } = this;
    const button = element(
      "button",
      { class: "primary unmute", click: () => (video.muted = false) },
      "Turn the sound on",
    );
    this.root.append(button);
    video.addEventListener("volumechange", () => {
      if (!video.muted) button.remove();
    });
  }

  private showStatus(status: Status): void {
    const before = this.status;
    this.status = status.kind;
    if (status.kind === "waiting") {
      const retry = status.retryInS > 0 ? `Trying again in ${status.retryInS} s` : "Trying again…";
      fill(this.countdown, notices.placeInLine(status.error) + retry);
    }
    if (status.kind === before) return;
    if (before === "reconnecting") this.remark();
    if (status.kind === "failed") this.onFailure?.(status.error);

    if (status.kind === "opening") this.show(notices.opening());
    else if (status.kind === "waiting") this.show(notices.waiting(status.error, this.countdown));
    else if (status.kind === "failed") this.show(notices.failure(status.error, () => this.play(true)));
    else this.show(undefined);
    if (status.kind === "reconnecting") {
      clearTimeout(this.remarkTimer);
      fill(this.remarks, "Reconnecting…");
    }
  }

  private show(cover: Child): void {
    fill(this.cover, cover);
    this.screen.inert = cover !== undefined;
  }

  private showSlides(slides: Part[]): void {
    if (slides.length === 0) return;
    const image = element("img");
    this.screen.after(element("div", { class: "slide" }, image));
    this.root.classList.add("with-slides");
    follow(this.video, slides, (index) => {
      const slide = slides[index];
      image.hidden = slide === undefined;
      image.alt = `Slide ${index + 1} of ${slides.length}`;
      if (slide) image.src = slide.text;
    });
  }

  private keepPosition(): void {
    const { video, rope } = this;
    let savedS = 0;
    const save = () => {
      if (this.positionS !== undefined) savePosition(rope, (savedS = this.positionS));
    };
    video.addEventListener("timeupdate", () => {
      if (video.readyState === video.HAVE_NOTHING) return;
      this.positionS = video.currentTime;
      if (video.paused || Math.abs(this.positionS - savedS) > 3) save();
    });
    addEventListener("pagehide", () => {
      save();
      this.playback?.close();
    });
    // The back button can revive the page, whose session ended when it was left.
    addEventListener("pageshow", ({ persisted }) => {
      if (persisted && this.playback) this.play(false);
    });
  }

  /** The controls hear keys only while they have the focus, but a viewer expects them to work at once. */
  private takeKeys(): void {
    addEventListener(
      "keydown",
      (event) => {
        if (event.ctrlKey || event.metaKey || event.altKey || this.screen.inert) return;
        if (/^\d$/.test(event.key)) this.seek((Number(event.key) / 10) * (this.video.duration || 0));
        const target = event.target as Element;
        const isLeftOver =
          event.key === " " &&
          isFocusLeftOver() &&
          target !== this.video &&
          !target.closest("media-settings-menu, media-captions-menu");
        if (
          (target !== document.body && !isLeftOver) ||
          !/^([ jklmfcp<>]|Arrow(Left|Right))$/.test(event.key)
        )
          return;
        event.preventDefault();
        event.stopPropagation();
        this.video.tabIndex = -1;
        this.video.focus({ preventScroll: true });
        this.video.dispatchEvent(
          new KeyboardEvent("keydown", { key: event.key, shiftKey: event.shiftKey, bubbles: true }),
        );
      },
      { capture: true },
    );
  }
}

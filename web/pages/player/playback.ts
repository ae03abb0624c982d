import { ApiError, hasStatus, messageOf } from "../common/api";
import { watchExperience } from "./experience";
import {
  type Fault,
  type Feed,
  type FeedOptions,
  hasMediaSource,
  nativeFeed,
  type Offer,
  segmentFeed,
} from "./feed";
import { FIRST, type Happening, next, type Phase } from "./phases";
import { Reservation } from "./reservation";
import { Watched } from "./watched";

export type Status =
  | { kind: "opening" | "ready" | "reconnecting" }
  | { kind: "waiting"; retryInS: number; error: unknown }
  | { kind: "failed"; error: unknown };

export interface PlaybackOptions {
  rope: string;
  /** What the page shows of it. Once playing has begun, it stays with this version. */
  version: number;
  /** The rope has a later version, which the page must load before anything plays. */
  onOutdated: () => void;
  speed?: number;
  /** Undefined for the start, or a recording's newest part. */
  startS?: number;
  autoplay: boolean;
  /** Whether what is shown goes into the viewing records. An editor's preview does not. */
  isViewing?: boolean;
  onStatus: (status: Status) => void;
  onOffer?: (offer: Offer) => void;
  /** Something that the viewer should know, but that stops nothing. */
  onRemark?: (remark: string) => void;
  /** The browser lets it play only without sound until the viewer clicks. Absent if that is no use. */
  onMuted?: () => void;
}

/** A pause this long gives the reservation back. */
const RELEASE_AFTER_MS = 60_000;
/** A viewer whom the browser does not let start may have waited long for the place, and be looking elsewhere. */
const RELEASE_BLOCKED_AFTER_MS = 600_000;
/** On a slow link, the start waits no longer than this for the rest of the read-ahead. */
const START_BUFFER_MS_MAX = 3000;
/** A proxy or a limit may name a long wait, but room often comes sooner. */
const RETRY_S_MAX = 10;
const REOPEN_MS_MAX = 5000;
/** Faults in a row, at a node that answers, after which the media counts as unreadable. */
const FAULTS_MAX = 8;

/** Plays a rope in a `<video>`: it waits for room, holds a session, and outlives the session's node. */
export class Playback {
  private reservation?: Reservation;
  private feed?: Feed;
  /** Whether the browser could not play the segments, and gets the MP4. */
  private plain = false;
  private state = FIRST;
  private faults = 0;
  private speed: number;
  private pauseTimer?: number;
  /** Keeps the viewer's place while it waits for room. */
  private lineToken?: string;
  private readonly life = new AbortController();
  private readonly watched?: Watched;

  constructor(
    private readonly video: HTMLVideoElement,
    private readonly options: PlaybackOptions,
  ) {
    this.speed = options.speed ?? 1;
    const on = (type: string, listener: () => void) =>
      video.addEventListener(type, listener, { signal: this.life.signal });
    on("pause", () => this.rest());
    on("play", () => this.wake());
    on("seeking", () => {
      if (this.reservation?.isReleased) this.wake();
    });
    on("ratechange", () => this.changeSpeed());
    on("timeupdate", () => {
      if (video.readyState === video.HAVE_ENOUGH_DATA) this.faults = 0;
    });
    if (options.isViewing) this.watched = new Watched(video, () => this.report(), this.life.signal);
    this.enter(this.state.phase);
  }

  /** Ends the session, also while the page closes. */
  close(): void {
    this.tell({ name: "closed" });
    this.life.abort();
    clearTimeout(this.pauseTimer);
    this.reservation?.close(this.watched?.take());
    this.reservation = undefined;
    this.feed?.destroy();
    this.feed = undefined;
  }

  /** Before there is anything to play, it decides whether that starts by itself. */
  setPlaying(isWanted: boolean): void {
    this.options.autoplay = isWanted;
    if (!isWanted) this.video.pause();
    else if (this.feed) this.play();
  }

  private report(): void {
    const news = this.reservation && this.watched?.take();
    if (news === undefined) return;
    this.reservation?.report(news).catch((error: unknown) => {
      // Without an answer it may have counted.
      if (hasStatus(error, 404, 503)) this.watched?.putBack(news);
    });
  }

  private tell(happening: Happening): void {
    const { phase } = this.state;
    this.state = next(this.state, happening);
    if (this.state.phase !== phase) this.enter(this.state.phase);
  }

  private enter(phase: Phase): void {
    const run = (work: Promise<void>) =>
      void work.then(
        () => this.tell({ name: "done" }),
        (error: unknown) => this.fail(error),
      );
    if (phase.name === "starting") run(this.start());
    else if (phase.name === "regaining") run(this.regain());
    else if (phase.name === "recovering") run(this.recover(phase.fault));
    else if (phase.name === "ready") {
      this.show({ kind: "ready" });
      if (this.video.paused) this.releaseLater();
    }
  }

  private show(status: Status): void {
    if (!this.life.signal.aborted) this.options.onStatus(status);
  }

  private fail(error: unknown): void {
    this.show({ kind: "failed", error });
    this.close();
  }

  private async start(): Promise<void> {
    this.show({ kind: "opening" });
    await this.untilRoom(async () => {
      // The time spent waiting for room is no part of the start-up time.
      const attempt = new AbortController();
      watchExperience(this.video, (report) => this.reservation?.tell(report), attempt.signal);
      await this.openAtAnySpeed().catch((error: unknown) => {
        attempt.abort();
        throw error;
      });
      this.life.signal.addEventListener("abort", () => attempt.abort());
    });
    if (this.reservation?.session.version !== this.options.version) {
      this.close();
      this.options.onOutdated();
      return;
    }
    this.attach(this.options.startS);
    if (this.options.autoplay) void this.playOnceBuffered();
  }

  /** A speed that is only remembered from earlier is not worth waiting for. */
  private async openAtAnySpeed(): Promise<void> {
    await this.open().catch((error: unknown) => {
      if (!isRefusal(error) || this.speed <= 1) throw error;
      this.options.onRemark?.(`The server has no room for ${this.speed}× just now.`);
      this.speed = 1;
      return this.open();
    });
  }

  /** Opens a session in place of any earlier one. */
  private async open(timeoutMs?: number): Promise<void> {
    const delivery = this.source() === "mp4" ? "mp4" : "hls";
    const version = this.reservation?.session.version;
    const opened = await Reservation.open(
      { rope: this.options.rope, version, delivery, speed: this.speed },
      this.lineToken,
      timeoutMs,
    ).catch((error: unknown) => {
      if (error instanceof ApiError) this.lineToken = error.line?.token ?? this.lineToken;
      throw error;
    });
    this.lineToken = undefined;
    if (this.life.signal.aborted) opened.close();
    this.life.signal.throwIfAborted();
    const earlier = this.reservation;
    earlier?.close();
    this.reservation = opened;
    opened.onEnded = (why) => this.fail(why);
    // It tells the server to go by reports, and not by what it sends.
    opened.report({ continues: this.watched?.hasBegun }).catch(() => undefined);
    if (earlier === undefined) return;

    // Sessions with the same files differ only in their folder, so what is buffered stays.
    const files = ({ session }: Reservation) => String([session.live, session.withheld_tracks]);
    if (files(earlier) !== files(opened)) this.reattach();
  }

  private source(): "segments" | "hls" | "mp4" {
    if (this.plain) return "mp4";
    if (hasMediaSource) return "segments";
    return this.video.canPlayType("application/vnd.apple.mpegurl") === "" ? "mp4" : "hls";
  }

  private attach(startS: number | undefined): void {
    if (this.reservation === undefined) return;
    const { session } = this.reservation;
    const options: FeedOptions = {
      video: this.video,
      session,
      startS,
      locate: (url) => this.reservation?.locate(url) ?? url,
      onOffer: (offer) => this.options.onOffer?.(offer),
      onFault: (fault) => this.tell({ name: "fault", fault }),
    };
    const source = this.source();
    this.tell({ name: "attached" });
    this.video.playbackRate = this.video.defaultPlaybackRate = this.speed;
    this.feed =
      source === "segments"
        ? segmentFeed(options)
        : nativeFeed(options, source === "hls" ? session.hls_url : session.mp4_url);
  }

  private reattach(): void {
    const { paused, currentTime, readyState } = this.video;
    this.feed?.destroy();
    this.options.onOffer?.({ qualities: [], soundtracks: [] });
    this.attach(readyState === this.video.HAVE_NOTHING ? this.options.startS : currentTime);
    if (!paused) this.play();
  }

  /** The server's promise holds for a player that starts with the read-ahead in hand. */
  private async playOnceBuffered(): Promise<void> {
    const { video } = this;
    const wantedS = this.reservation?.session.read_ahead_s ?? 0;
    const deadline = performance.now() + START_BUFFER_MS_MAX;
    // A browser that fetches for itself may fetch nothing until it is told to play.
    while (this.source() === "segments" && video.paused && performance.now() < deadline) {
      const { buffered, currentTime, duration } = video;
      const endS = buffered.length > 0 ? buffered.end(buffered.length - 1) : -Infinity;
      if (endS >= Math.min(currentTime + wantedS, duration - 0.5)) break;
      await new Promise((resolve) => setTimeout(resolve, 25));
    }
    if (!this.life.signal.aborted && this.options.autoplay && video.played.length === 0) this.play();
  }

  private play(): void {
    const { video } = this;
    const isForbidden = (error: unknown) => error instanceof DOMException && error.name === "NotAllowedError";
    video.play().catch(async (error: unknown) => {
      if (!isForbidden(error)) return;
      if (!video.muted && this.options.onMuted) {
        video.muted = true;
        video.muted = await video.play().then(
          () => true,
          () => false,
        );
      }
      if (!video.paused) this.options.onMuted?.();
      else {
        this.options.onRemark?.("It is ready. Press play.");
        this.releaseLater(RELEASE_BLOCKED_AFTER_MS);
      }
    });
  }

  /** Repeats `attempt` for as long as the server has no room, or is out of reach. */
  private async untilRoom(attempt: () => Promise<void>): Promise<void> {
    for (;;) {
      try {
        await attempt();
        return;
      } catch (error) {
        if (!isPassing(error)) throw error;
        const waitS = Math.min(Math.ceil(error.retryAfterS ?? 3), RETRY_S_MAX);
        for (let retryInS = waitS; retryInS >= 0; retryInS--) {
          this.show({ kind: "waiting", retryInS, error });
          if (retryInS > 0) await this.sleep(1000);
        }
      }
    }
  }

  private async sleep(ms: number): Promise<void> {
    await new Promise((resolve) => setTimeout(resolve, ms));
    this.life.signal.throwIfAborted();
  }

  private rest(): void {
    if (this.reservation?.isReleased !== false) return;
    if (this.video.ended) this.release();
    else {
      this.reservation.tell({ op: "pause" });
      this.releaseLater();
    }
  }

  private releaseLater(afterMs = RELEASE_AFTER_MS): void {
    clearTimeout(this.pauseTimer);
    this.pauseTimer = window.setTimeout(() => this.release(), afterMs);
  }

  private release(): void {
    if (this.state.phase.name !== "ready" || !this.video.paused || this.reservation?.isReleased !== false)
      return;
    this.feed?.suspend();
    this.reservation.release();
  }

  private wake(): void {
    clearTimeout(this.pauseTimer);
    if (this.reservation?.isReleased) this.tell({ name: "wanted" });
    else this.reservation?.tell({ op: "resume" });
  }

  private async regain(): Promise<void> {
    const { reservation, video } = this;
    if (!reservation?.isReleased) return;
    let held = false;
    await this.untilRoom(async () => {
      try {
        // After a long pause the session may be forgotten, or its node gone.
        await reservation.regain().catch(() => this.replace());
        if (held) this.play();
      } catch (error) {
        held ||= !video.paused;
        video.pause();
        throw error;
      }
    });
    this.feed?.proceed();
  }

  /** Opens a new session or, if the page's own server is gone or the version is no longer offered, takes the ticket to another node. */
  private async replace(): Promise<void> {
    try {
      await this.open(REOPEN_MS_MAX);
    } catch (error) {
      if (!hasStatus(error, 0, 403, 404, 502, 504) || !(await this.reservation?.move()))
        throw reworded(error);
    }
  }

  private changeSpeed(): void {
    // A browser's extension can set any rate, but a session takes only these.
    const [before, speed] = [this.speed, Math.min(4, Math.max(0.25, this.video.playbackRate))];
    if (speed === before) return;
    this.speed = speed;
    this.reservation?.command({ op: "speed", speed }).catch((error: unknown) => {
      if (!isRefusal(error) || this.speed !== speed) return;
      this.video.playbackRate = this.speed = before;
      this.options.onRemark?.(`The server has no room for ${speed}× just now.`);
    });
  }

  private async recover(fault: Fault): Promise<void> {
    const answers = await this.reservation?.answers();
    const ending = answers ? undefined : await this.reservation?.ending();
    if (ending) throw ending;
    if (fault === "starved" && answers) return;
    if (fault === "media" && answers) {
      if (this.source() === "mp4") {
        throw new Error("This browser cannot decode it. It may lack the codec; if so, try another browser.");
      }
      this.plain = true;
      this.reattach();
      return;
    }

    this.feed?.suspend();
    if (answers) {
      if (++this.faults > FAULTS_MAX) throw new Error("The server cannot read this part of the title.");
      await this.sleep(250 * this.faults);
    } else {
      this.show({ kind: "reconnecting" });
      while (!(await this.reconnect())) await this.sleep(1000);
    }
    this.feed?.proceed();
  }

  /** A new session is best, since it takes commands. The old ticket is never refused for lack of room. */
  private async reconnect(): Promise<boolean> {
    try {
      await this.open(REOPEN_MS_MAX);
      return true;
    } catch (error) {
      // Only editors get a new session on a version that has been edited since.
      if ((isPassing(error) || hasStatus(error, 403, 404)) && (await this.reservation?.move())) return true;
      if (!isPassing(error)) throw reworded(error);
      return false;
    }
  }
}

function reworded(error: unknown): unknown {
  return hasStatus(error, 403) && messageOf(error).includes("editors")
    ? new Error("It has been edited since you opened it. Try again for the new version.")
    : error;
}

function isPassing(error: unknown): error is ApiError {
  return hasStatus(error, 0, 429, 502, 503, 504);
}

/** Whether the server is well, but full. */
export function isRefusal(error: unknown): boolean {
  return error instanceof ApiError && error.kind === "refused";
}

import type { Frame } from "./frames";

/** On a frame's very edge, a browser may show the one before. */
const INSIDE_S = 0.004;
const SEEKS_MAX = 4;
/** The slowest that browsers play. */
const SLOWEST = 1 / 16;
const CREEP_MS_MAX = 500;

/** Makes a paused `<video>` show exactly one frame, which setting its time does not always do. */
export class Still {
  private showing = new AbortController();
  /** The events that its own playing causes, and that nobody else should hear. */
  private readonly own = { play: 0, pause: 0, ratechange: 0 };
  private isCreeping = false;

  constructor(
    private readonly video: HTMLVideoElement,
    signal: AbortSignal,
  ) {
    for (const type of ["play", "pause", "ratechange"] as const) {
      const hide = (event: Event) => {
        if (this.own[type] === 0) return;
        this.own[type]--;
        event.stopImmediatePropagation();
      };
      video.addEventListener(type, hide, { signal, capture: true });
    }
    signal.addEventListener("abort", () => this.stop());
  }

  async show({ shownS }: Frame): Promise<void> {
    this.stop();
    const [{ video }, { signal }, timeS] = [this, this.showing, shownS + INSIDE_S];
    const goesOnOnce = async (condition: () => boolean) => {
      while (!signal.aborted && !condition()) await new Promise(requestAnimationFrame);
      return !signal.aborted;
    };
    const isBuffered = () =>
      Array.from({ length: video.buffered.length }, (_, index) => index).some(
        (index) => video.buffered.start(index) <= timeS && timeS < video.buffered.end(index),
      );

    // A seek to what has yet to come may settle for the nearest frame that is there.
    for (let seeks = 0, isSure = false; !isSure && seeks < SEEKS_MAX; seeks++) {
      const wasBuffered = isBuffered();
      video.currentTime = timeS;
      if (!video.paused || !(await goesOnOnce(() => !video.seeking && isBuffered()))) return;
      isSure = wasBuffered && Math.abs(video.currentTime - timeS) < INSIDE_S;
    }

    // At a variable rate, a reordered frame's stated length can cover later frames. Only playing gets past it.
    const isBehind = () => this.pictureS() < shownS - INSIDE_S;
    if (!video.paused || !isBehind()) return;
    this.isCreeping = true;
    this.own.ratechange++;
    video.playbackRate = SLOWEST;
    this.own.play++;
    video.play().catch(() => undefined);
    const deadline = performance.now() + CREEP_MS_MAX;
    if (await goesOnOnce(() => !isBehind() || performance.now() > deadline)) this.stop();
  }

  /** Leaves the video as it is, for whatever the user does next. */
  stop(): void {
    this.showing.abort();
    this.showing = new AbortController();
    if (!this.isCreeping) return;
    this.isCreeping = false;
    this.own.pause += Number(!this.video.paused);
    this.video.pause();
    this.own.ratechange++;
    this.video.playbackRate = 1;
  }

  /** When the frame that shows begins, if the browser tells. */
  private pictureS(): number {
    try {
      const frame = new VideoFrame(this.video);
      const { timestamp } = frame;
      frame.close();
      return timestamp / 1e6;
    } catch {
      return Infinity;
    }
  }
}

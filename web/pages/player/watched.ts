// Which stretches of a title have been shown, for the server's viewing records.

import type { Schemas } from "../common/api";

type Range = [startS: number, endS: number];

const REPORT_MS = 10_000;
/** The most that the server takes in one report. */
const RANGES_MAX = 100;

export class Watched {
  /** Whether anything has been reported, so that a later session is no new play. */
  hasBegun = false;
  private ranges: Range[] = [];
  private lastS?: number;
  private reportedS?: number;

  /** `report` is called when it is time to `take` what is new. */
  constructor(
    private readonly video: HTMLVideoElement,
    report: () => void,
    signal: AbortSignal,
  ) {
    const on = (type: string, listener: () => void) => video.addEventListener(type, listener, { signal });
    for (const type of ["seeking", "emptied"]) on(type, () => (this.lastS = undefined));
    for (const type of ["playing", "timeupdate"]) on(type, () => this.advance());
    on("pause", report);
    document.addEventListener("visibilitychange", report, { signal });
    const timer = setInterval(report, REPORT_MS);
    signal.addEventListener("abort", () => clearInterval(timer));
  }

  take(): Schemas["Watched"] | undefined {
    const position_s = this.lastS;
    const hasMoved = this.hasBegun && position_s !== undefined && position_s !== this.reportedS;
    if (this.ranges.length === 0 && !hasMoved) return undefined;
    this.hasBegun = true;
    this.reportedS = position_s;
    return { ranges_s: this.ranges.splice(0, RANGES_MAX), position_s };
  }

  /** For a report that no session took. */
  putBack({ ranges_s = [] }: Schemas["Watched"]): void {
    this.ranges = [...(ranges_s as Range[]), ...this.ranges].slice(-10 * RANGES_MAX);
  }

  private advance(): void {
    const { currentTime: nowS, seeking, readyState, HAVE_NOTHING } = this.video;
    if (seeking || readyState === HAVE_NOTHING) return;
    const [fromS = nowS, last] = [this.lastS, this.ranges.at(-1)];
    this.lastS = nowS;
    if (nowS <= fromS) return;
    if (last?.[1] === fromS) last[1] = nowS;
    else this.ranges.push([fromS, nowS]);
  }
}

// The two ways in which a session's media reaches a `<video>`.

import Hls from "hls.js";

import type { Session } from "./reservation";

/** One of the qualities or soundtracks on offer. */
export interface Choice {
  label: string;
  chosen: boolean;
  choose: () => void;
}

export interface Offer {
  qualities: Choice[];
  soundtracks: Choice[];
  /** Goes to the newest part of a recording; absent unless the rope still grows. */
  catchUp?: () => void;
}

/** A request has failed, the browser can't play what came, or nothing comes for no known reason. */
export type Fault = "network" | "media" | "starved";

export interface Feed {
  /** Stops fetching. */
  suspend(): void;
  /** Fetches again, from wherever the session is now. */
  proceed(): void;
  destroy(): void;
}

export interface FeedOptions {
  video: HTMLVideoElement;
  session: Session;
  /** Undefined for the start, or a recording's newest part. */
  startS: number | undefined;
  locate: (url: string) => string;
  onOffer: (offer: Offer) => void;
  onFault: (fault: Fault) => void;
}

const BUFFER_S = 30;

export const hasMediaSource = Hls.isSupported();

/** HLS through Media Source Extensions. */
export function segmentFeed({ video, session, startS, locate, onOffer, onFault }: FeedOptions): Feed {
  const hls = new Hls({
    startPosition: startS ?? -1,
    // What is fetched beyond the reservation comes from spare time, so a long buffer only takes from others.
    maxBufferLength: Math.max(BUFFER_S, session.read_ahead_s),
    maxMaxBufferLength: Math.max(BUFFER_S, session.read_ahead_s),
    backBufferLength: 90,
    // The session has reserved for the best rendition on offer.
    testBandwidth: false,
    // Segments are passed on as they are, which leaves a worker nothing to do.
    enableWorker: false,
    // Text comes from the page's own tracks, which these would clear or double.
    subtitleStreamController: undefined,
    subtitleTrackController: undefined,
    timelineController: undefined,
    id3TrackController: undefined,
    xhrSetup: (request, url) => request.open("GET", locate(url)),
  });

  let live = session.live;
  const catchUp = () => (video.currentTime = hls.liveSyncPosition ?? video.duration);
  const offer = () =>
    onOffer({
      qualities: qualities(hls),
      soundtracks: soundtracks(hls),
      catchUp: live ? catchUp : undefined,
    });
  hls.on(Hls.Events.MANIFEST_PARSED, offer);
  hls.on(Hls.Events.AUDIO_TRACK_SWITCHED, offer);
  hls.on(Hls.Events.LEVEL_LOADED, (_event, { details }) => {
    if (live === details.live) return;
    live = details.live;
    offer();
  });
  hls.on(Hls.Events.ERROR, (_event, { type, fatal, details }) => {
    // The first failed request counts: retries at a dead node would only use up the buffer.
    if (type === Hls.ErrorTypes.NETWORK_ERROR && (fatal || /Load(Error|TimeOut)$/.test(details))) {
      onFault("network");
    } else if (fatal) onFault("media");
  });
  hls.attachMedia(video);
  hls.loadSource(session.hls_url);

  return {
    suspend: () => hls.stopLoad(),
    proceed() {
      if (hls.levels.length === 0) hls.loadSource(session.hls_url);
      else if (video.readyState === video.HAVE_NOTHING) hls.startLoad(startS ?? -1);
      else hls.startLoad(video.currentTime, true);
    },
    destroy: () => hls.destroy(),
  };
}

function qualities(hls: Hls): Choice[] {
  const choice = (label: string, level: number): Choice => ({
    label,
    chosen: hls.manualLevel === level,
    // A chosen quality shows at once. Auto has no reason to drop what is playing.
    choose: () => (level < 0 ? (hls.nextLevel = level) : (hls.currentLevel = level)),
  });
  // Levels come lightest first. Of those with one size, the last has the best sound.
  const bySize = new Map(hls.levels.map(({ width, height }, level) => [Math.min(width, height), level]));
  const sizes = [...bySize].filter(([lines]) => lines > 0).sort(([a], [b]) => b - a);
  return sizes.length < 2 ? [] : [choice("Auto", -1), ...sizes.map(([lines, at]) => choice(`${lines}p`, at))];
}

function soundtracks(hls: Hls): Choice[] {
  if (hls.audioTracks.length < 2) return [];
  return hls.audioTracks.map(({ name }, track) => ({
    label: name,
    chosen: hls.audioTrack === track,
    choose: () => (hls.audioTrack = track),
  }));
}

/** The browser's own playback of `url`, which is one of the session's. */
export function nativeFeed({ video, startS, locate, onFault }: FeedOptions, url: string): Feed {
  const listening = new AbortController();
  const { signal } = listening;
  let positionS = startS;
  const place = () => {
    if (positionS !== undefined) video.currentTime = positionS;
  };
  // Told only when the metadata has come, a browser may have played the title's start by then. Not all
  // heed what they are told sooner, so it is told twice.
  const load = () => {
    video.src = locate(url);
    place();
  };
  const note = () => {
    if (video.readyState > video.HAVE_NOTHING) positionS = video.currentTime;
  };
  const fail = () => onFault(video.error?.code === MediaError.MEDIA_ERR_NETWORK ? "network" : "media");
  // A browser retries a dead node for a long time before it calls that an error.
  const starve = () => {
    if (!video.seeking && video.readyState > video.HAVE_NOTHING) onFault("starved");
  };
  video.addEventListener("loadedmetadata", place, { signal });
  video.addEventListener("timeupdate", note, { signal });
  video.addEventListener("error", fail, { signal });
  video.addEventListener("waiting", starve, { signal });
  load();

  return {
    suspend: () => undefined,
    proceed() {
      if (video.error === null && video.src === locate(url)) return;
      const playing = !video.paused;
      load();
      if (playing) video.play().catch(() => undefined);
    },
    destroy() {
      listening.abort();
      video.removeAttribute("src");
      video.load();
    },
  };
}

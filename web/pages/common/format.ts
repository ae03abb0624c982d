import type { Schemas } from "./api";

/** A time as a player shows it: `0:07`, `1:02:03`. */
export function clock(timeS: number): string {
  const total = Math.floor(timeS + 0.001);
  const [hours, minutes, seconds] = [Math.floor(total / 3600), Math.floor(total / 60) % 60, total % 60];
  const pad = (part: number) => String(part).padStart(2, "0");
  return hours > 0 ? `${hours}:${pad(minutes)}:${pad(seconds)}` : `${minutes}:${pad(seconds)}`;
}

/** The same to the hundredth: `0:07.40`. */
export function preciseClock(timeS: number): string {
  const hundredths = Math.round(timeS * 100);
  return `${clock(Math.floor(hundredths / 100))}.${String(hundredths % 100).padStart(2, "0")}`;
}

/** Seconds from `90`, `1:30.5` or `1m30s`; undefined from anything else. */
export function parseTime(text: string): number | undefined {
  const units = /^(?:(\d+)h)?(?:(\d+)m)?(?:(\d+(?:\.\d+)?)s?)?$/.exec(text.trim());
  const parts = units ?? /^(?:(\d+):)?(\d+):(\d+(?:\.\d+)?)$/.exec(text.trim());
  if (!parts?.[0]) return undefined;
  return Number(parts[1] ?? 0) * 3600 + Number(parts[2] ?? 0) * 60 + Number(parts[3] ?? 0);
}

export function size(bytes: number): string {
  let amount = bytes;
  for (const unit of ["B", "kB", "MB", "GB"]) {
    if (amount < 999.5) return `${Number(amount.toPrecision(3))}\u00a0${unit}`;
    amount /= 1000;
  }
  return `${amount.toFixed(1)}\u00a0TB`;
}

export function percent(share: number): string {
  return `${Math.round(share * 100)}%`;
}

export function count(amount: number, noun: string): string {
  return `${amount.toLocaleString()} ${noun}${amount === 1 ? "" : "s"}`;
}

const DAY = new Intl.DateTimeFormat(undefined, { dateStyle: "medium" });
const MOMENT = new Intl.DateTimeFormat(undefined, { dateStyle: "medium", timeStyle: "short" });
const LANGUAGES = new Intl.DisplayNames("en", { type: "language" });

export const day = (timestamp: string) => DAY.format(new Date(timestamp));
export const moment = (timestamp: string) => MOMENT.format(new Date(timestamp));

export function languageName(code: string): string {
  try {
    return LANGUAGES.of(code) ?? code;
  } catch {
    return code;
  }
}

/** What tells a track from the others of its kind, if anything does. */
export function trackName({ language, name }: Schemas["Track"]): string | undefined {
  const spoken = language && language !== "und" ? languageName(language) : undefined;
  return spoken && name && name !== spoken ? `${spoken} (${name})` : (name ?? spoken);
}

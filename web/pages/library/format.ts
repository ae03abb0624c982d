import type { Rope } from "./client";

const DATE = new Intl.DateTimeFormat(undefined, { dateStyle: "medium" });

/** A duration as a player shows it: `0:07`, `1:02:03`. */
export function clock(durationS: number): string {
  const total = Math.round(durationS);
  const [hours, minutes, seconds] = [Math.floor(total / 3600), Math.floor(total / 60) % 60, total % 60];
  const pad = (part: number) => String(part).padStart(2, "0");
  return hours > 0 ? `${hours}:${pad(minutes)}:${pad(seconds)}` : `${minutes}:${pad(seconds)}`;
}

function size(bytes: number): string {
  let amount = bytes;
  for (const unit of ["B", "kB", "MB", "GB"]) {
    if (amount < 999.5) return `${Number(amount.toPrecision(3))} ${unit}`;
    amount /= 1000;
  }
  return `${amount.toFixed(1)} TB`;
}

function picture({ tracks }: Rope): string {
  const { width, height, rotation_degrees } = tracks.find((track) => track.medium === "video") ?? {};
  if (!width || !height) return "Audio";
  return (rotation_degrees ?? 0) % 180 === 90 ? `${height}×${width}` : `${width}×${height}`;
}

/** The line under a title. */
export function summary(rope: Rope): string {
  const facts = [picture(rope), size(rope.size_bytes), DATE.format(new Date(rope.created_at))];
  // A narrow screen breaks the line only between facts.
  return facts.map((fact) => fact.replaceAll(" ", "\u00a0")).join("\u00a0· ");
}

import { useQuery } from "@tanstack/react-query";
import { useLocation } from "wouter";

import { answer, api, hasStatus, type Rope, type Schemas } from "../../common/api";
import { preciseClock, trackName } from "../../common/format";
import { queries, useChange, useMe } from "../queries";
import { ask } from "../ui/Dialog";
import { toast } from "../ui/toasts";
import { timelineOf } from "./data";
import { type Target, targets } from "./undo";

type Step = { done: string } & ({ edit: Schemas["Edit"] } | { back: Target; verb: string });

/** Undo reaches back through so many versions. */
const VERSIONS_MAX = 500;

/** The names of the subtitles that `rope` has and its version `earlier` lacks. */
async function laterSubtitles(rope: Rope, earlier: number): Promise<string[]> {
  const tracksOf = async (version: number) => (await queries.query(timelineOf({ ...rope, version }))).tracks;
  const kept = new Set((await tracksOf(earlier)).flatMap(({ pieces }) => pieces.map(({ strand }) => strand)));
  const later = (await tracksOf(rope.version)).filter(({ pieces }) =>
    pieces.some(({ strand }) => !kept.has(strand)),
  );
  const lost = rope.tracks.filter(({ id, role }) => role === "subtitles" && later.some((it) => it.id === id));
  return lost.map((track) => trackName(track) ?? "unnamed");
}

async function mayGoBack(rope: Rope, { version, others }: Target, verb: string): Promise<boolean> {
  const subtitles = await laterSubtitles(rope, version);
  const losses = [
    ...(others.length > 0 ? [`This also takes back what ${others.join(" and ")} changed since.`] : []),
    ...(subtitles.length > 0 ? [`That version lacks these subtitles: ${subtitles.join(", ")}.`] : []),
  ];
  const question = `Go back to version ${version}?`;
  return losses.length === 0 || ask({ question, consequence: losses.join(" "), verb: `${verb} anyway` });
}

/** Makes edits, each only on the version that the user saw, and takes them back. */
export function useEdits(rope: Rope, onChanged: () => void) {
  const [, navigate] = useLocation();
  const { id, version } = rope;
  const history = useQuery({
    queryKey: ["versions", id, "up to", version],
    queryFn: () =>
      answer(
        api.GET("/api/v1/ropes/{id}/versions", { params: { path: { id }, query: { limit: VERSIONS_MAX } } }),
      ),
  }).data?.items;
  const user = useMe().data?.name ?? "";
  const { undo, redo } = targets(history?.filter((it) => it.version <= version) ?? [], user);

  async function take(step: Step, seen: Rope): Promise<void> {
    const params = { path: { id }, header: { "If-Match": `"${seen.version}"` } };
    if ("back" in step) {
      if (!(await mayGoBack(seen, step.back, step.verb))) return;
      await answer(api.POST("/api/v1/ropes/{id}/revert", { params, body: { version: step.back.version } }));
      toast(step.done);
    } else {
      // Without `Prefer`, the answer is never a job.
      const edited = (await answer(
        api.POST("/api/v1/ropes/{id}/edits", { params, body: step.edit }),
      )) as Schemas["Edited"];
      const moved = edited.cuts.filter((cut) => Math.abs(cut.at_s - cut.requested_s) > 0.02);
      const landed = moved.map(
        (cut) => `The cut at ${preciseClock(cut.requested_s)} landed on ${preciseClock(cut.at_s)}.`,
      );
      toast([step.done, ...landed, ...edited.notes].join(" "));
      if (edited.id !== id) navigate(`/edit/${edited.id}`);
    }
    onChanged();
  }

  const change = useChange(
    ([step, seen]: [Step, Rope]) =>
      take(step, seen).catch((error: unknown) => {
        const outdated = "Someone else has changed this title, so nothing was done. This is their version.";
        throw hasStatus(error, 412) ? new Error(outdated) : error;
      }),
    "rope",
    "ropes",
    "versions",
  );
  const start = (step: Step) => {
    if (!change.isPending) change.mutate([step, rope]);
  };
  const { variables } = change;
  return {
    make: (edit: Schemas["Edit"], done: string) => start({ edit, done }),
    restore: (version: number) =>
      start({ back: { version, others: [] }, verb: "Restore", done: `Restored version ${version}.` }),
    undo: undo && (() => start({ back: undo, verb: "Undo", done: "Undone." })),
    redo: redo && (() => start({ back: redo, verb: "Redo", done: "Redone." })),
    /** Present if it is not known whether the last step was made. It is made once, however often this is called. */
    repeat:
      variables && hasStatus(change.error, 0, 502, 503, 504) ? () => change.mutate(variables) : undefined,
    busy: change.isPending,
    error: change.error,
  };
}

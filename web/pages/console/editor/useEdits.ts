import { useState } from "react";
import { useLocation } from "wouter";

import { answer, api, hasStatus, type Rope, type Schemas } from "../../common/api";
import { preciseClock } from "../../common/format";
import { useChange } from "../queries";
import { toast } from "../ui/toasts";

type Step = { edit: Schemas["Edit"]; done: string } | { restore: number } | "undo" | "redo";

/**
 * Where the user is in the history. Going back makes a new version too, so the numbers alone don't tell.
 * `past` ends with the version that Undo restores, and `future` with the one for Redo.
 */
interface Trail {
  /** The rope's version when this was true. */
  at: number;
  /** The earliest version that equals it. */
  shown: number;
  past: number[];
  future: number[];
}

/** Makes edits, each only on the version that the user sees, and takes them back. */
export function useEdits(rope: Rope, onChanged: () => void) {
  const [, navigate] = useLocation();
  const [kept, setTrail] = useState<Trail>();
  const { id, version } = rope;
  const { shown, past, future } = kept?.at === version ? kept : { shown: version, past: [], future: [] };
  const params = { path: { id }, header: { "If-Match": `"${version}"` } };
  const revert = async (version: number) =>
    (await answer(api.POST("/api/v1/ropes/{id}/revert", { params, body: { version } }))).version;

  async function take(step: Step): Promise<void> {
    if (step === "undo") {
      const target = past.at(-1) ?? shown - 1;
      setTrail({
        at: await revert(target),
        shown: target,
        past: past.slice(0, -1),
        future: [...future, shown],
      });
      toast("Undone.");
    } else if (step === "redo") {
      const target = future.at(-1) ?? shown;
      setTrail({
        at: await revert(target),
        shown: target,
        past: [...past, shown],
        future: future.slice(0, -1),
      });
      toast("Redone.");
    } else if ("restore" in step) {
      const at = await revert(step.restore);
      setTrail({ at, shown: at, past: [...past, shown], future: [] });
      toast(`Restored version ${step.restore}.`);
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
      setTrail({ at: edited.version, shown: edited.version, past: [...past, shown], future: [] });
    }
    onChanged();
  }

  const change = useChange(
    (step: Step) =>
      take(step).catch((error: unknown) => {
        const outdated = "Someone else has changed this title, so nothing was done. This is their version.";
        throw hasStatus(error, 412) ? new Error(outdated) : error;
      }),
    "rope",
    "ropes",
    "versions",
  );

  return {
    take: (step: Step) => {
      if (!change.isPending) change.mutate(step);
    },
    busy: change.isPending,
    error: change.error,
    canUndo: past.length > 0 || shown > 1,
    canRedo: future.length > 0,
  };
}

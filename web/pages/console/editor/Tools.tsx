import { BetweenHorizontalStart, CopyPlus, Crop, ListEnd, Music, Scissors } from "lucide-react";
import { useState } from "react";

import { hasMedium, type Rope, type Schemas } from "../../common/api";
import { preciseClock } from "../../common/format";
import { Toggle } from "../ui/forms";
import { ClipPicker } from "./ClipPicker";
import * as edits from "./edits";

interface Props {
  rope: Rope;
  timeS: number;
  /** What lies between the marks, and where cuts there would land. */
  marks?: edits.Span;
  selection?: edits.Span;
  exact: boolean;
  setExact: (exact: boolean) => void;
  busy: boolean;
  make: (edit: Schemas["Edit"], done: string) => void;
}

/** The buttons that change the rope. */
export function Tools({ rope, timeS, marks, selection, exact, setExact, busy, make }: Props) {
  const [picking, setPicking] = useState<"Insert" | "Append" | "Replace sound">();
  const durationS = rope.duration_s;
  const isPart =
    selection !== undefined && selection.endS > selection.startS && !edits.isWhole(selection, durationS);
  const part = isPart && !busy ? marks : undefined;
  const frozen = busy || rope.recording;

  function use(source: Rope, span: edits.Span) {
    setPicking(undefined);
    const clip = {
      rope: source.id,
      start_s: span.startS,
      end_s: span.endS < source.duration_s ? span.endS : undefined,
    };
    if (picking === "Insert") make(edits.insert(timeS, clip, exact), `Inserted “${source.title}”.`);
    else if (picking === "Append") make(edits.insert(durationS, clip, exact), `Appended “${source.title}”.`);
    else
      make(
        edits.replaceSound(marks ?? { startS: 0, endS: durationS }, source.id, span),
        "Replaced the sound.",
      );
  }
  const questions = {
    Insert: `Insert at ${preciseClock(timeS)}`,
    Append: "Append at the end",
    "Replace sound": marks
      ? `Replace the sound from ${preciseClock(marks.startS)} to ${preciseClock(marks.endS)}`
      : "Replace the sound",
  };
  const clipTitle = `${Array.from(rope.title).slice(0, 490).join("")} (clip)`;

  return (
    <div className="row tools">
      <div className="row" role="group" aria-label="With the selection">
        <button
          disabled={frozen || !part}
          title="Keep only the selection"
          onClick={() => part && make(edits.trim(part, durationS, exact), "Trimmed.")}
        >
          <Crop /> Trim
        </button>
        <button
          disabled={frozen || !part}
          title="Remove the selection (Delete)"
          data-key="Delete"
          onClick={() => part && make(edits.cutOut(part, durationS, exact), "Cut out.")}
        >
          <Scissors /> Cut out
        </button>
        <button
          disabled={!part}
          title="Make a new title of the selection, and leave this one as it is"
          onClick={() =>
            part && make(edits.extract(part, durationS, exact, clipTitle), "This is the new title.")
          }
        >
          <CopyPlus /> Save as clip
        </button>
      </div>
      <div className="row" role="group" aria-label="From another title">
        <button disabled={frozen} title="Insert a title at the playhead" onClick={() => setPicking("Insert")}>
          <BetweenHorizontalStart /> Insert…
        </button>
        <button disabled={frozen} onClick={() => setPicking("Append")}>
          <ListEnd /> Append…
        </button>
        <button
          disabled={frozen}
          title="Within the selection, or from the start"
          onClick={() => setPicking("Replace sound")}
        >
          <Music /> Replace sound…
        </button>
      </div>
      {hasMedium(rope, "video") && (
        <Toggle checked={exact} onChange={setExact}>
          Cut on the exact frame
        </Toggle>
      )}
      {picking && (
        <ClipPicker
          title={questions[picking]}
          verb={picking}
          needsSound={picking === "Replace sound"}
          onPick={use}
          onClose={() => setPicking(undefined)}
        />
      )}
    </div>
  );
}

import { keepPreviousData, useMutation, useQuery } from "@tanstack/react-query";
import { useState } from "react";

import { answer, api, hasMedium, type Rope } from "../../common/api";
import { parseTime, preciseClock } from "../../common/format";
import { Poster } from "../library/Poster";
import { Dialog } from "../ui/Dialog";
import { type Fields, Form, Input, SearchBox } from "../ui/forms";
import { Loaded } from "../ui/states";
import type { Span } from "./edits";

const SHOWN_MAX = 12;

interface Props {
  title: string;
  verb: string;
  needsSound: boolean;
  onPick: (rope: Rope, span: Span) => void;
  onClose: () => void;
}

/** Asks for a title of the library, and which part of it. */
export function ClipPicker({ title, verb, needsSound, onPick, onClose }: Props) {
  const [q, setQ] = useState("");
  const [chosen, setChosen] = useState<Rope>();
  const query = { q: q.trim() || undefined, right: "edit" as const, limit: SHOWN_MAX };
  const page = useQuery({
    queryKey: ["ropes", query],
    queryFn: () => answer(api.GET("/api/v1/ropes", { params: { query } })),
    placeholderData: keepPreviousData,
  });
  const pick = useMutation({
    mutationFn: (form: Fields) => {
      if (chosen === undefined) return Promise.reject(new Error("Choose a title first."));
      const startS = parseTime(form.text("from") || "0");
      const endS = form.text("to") === "" ? chosen.duration_s : parseTime(form.text("to"));
      if (startS === undefined || endS === undefined || startS >= Math.min(endS, chosen.duration_s)) {
        return Promise.reject(new Error("Give times within the title as in 1:30.5, the earlier one first."));
      }
      onPick(chosen, { startS, endS: Math.min(endS, chosen.duration_s) });
      return Promise.resolve();
    },
  });

  return (
    <Dialog title={title} wide onClose={onClose}>
      <SearchBox label="Search titles" value={q} onChange={setQ} />
      <Loaded query={page}>
        {({ items, next }) => (
          <>
            <ul className="clips" aria-label="Titles">
              {items.map((rope) => (
                <li key={rope.id}>
                  <button
                    aria-pressed={rope.id === chosen?.id}
                    disabled={needsSound && !hasMedium(rope, "audio")}
                    onClick={() => setChosen(rope)}
                  >
                    <Poster rope={rope} />
                    <span>{rope.title}</span>
                  </button>
                </li>
              ))}
            </ul>
            {items.length === 0 && <p className="muted">No title that you may edit matches.</p>}
            {next !== null && <p className="muted">Search to find the others.</p>}
          </>
        )}
      </Loaded>
      <Form change={pick} submit={verb} inline keep>
        <Input label="From" name="from" placeholder="the start" size={6} />
        <Input
          label="To"
          name="to"
          placeholder={chosen ? preciseClock(chosen.duration_s) : "the end"}
          size={6}
        />
      </Form>
    </Dialog>
  );
}

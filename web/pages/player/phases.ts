// The state machine of a playback. One piece of work runs at a time, and what comes meanwhile waits its turn.

import type { Fault } from "./feed";

export type Phase =
  { name: "starting" | "ready" | "regaining" | "closed" } | { name: "recovering"; fault: Fault };

export interface State {
  phase: Phase;
  /** The gravest fault that has yet to be looked at. */
  fault?: Fault;
  /** Whether the viewer wants a released reservation back. */
  wanted?: boolean;
}

export type Happening =
  | { name: "done" | "wanted" | "closed" }
  /** The media has a new feed, so the old one's faults no longer matter. */
  | { name: "attached" }
  | { name: "fault"; fault: Fault };

export const FIRST: State = { phase: { name: "starting" } };

const MILDEST_FIRST: (Fault | undefined)[] = [undefined, "starved", "network", "media"];

/** The state after `happening`. A `phase` that is another object than before is new work to begin. */
export function next(state: State, happening: Happening): State {
  if (state.phase.name === "closed") return state;
  switch (happening.name) {
    case "closed":
      return { phase: { name: "closed" } };
    case "attached":
      return { ...state, fault: undefined };
    case "done":
      return takeUp({ ...state, phase: { name: "ready" } });
    case "wanted":
      return state.phase.name === "regaining" ? state : takeUp({ ...state, wanted: true });
    case "fault": {
      const isGraver = MILDEST_FIRST.indexOf(happening.fault) > MILDEST_FIRST.indexOf(state.fault);
      return takeUp(isGraver ? { ...state, fault: happening.fault } : state);
    }
  }
}

function takeUp(state: State): State {
  const { phase, fault, wanted } = state;
  if (phase.name !== "ready") return state;
  if (wanted) return { phase: { name: "regaining" }, fault };
  return fault === undefined ? state : { phase: { name: "recovering", fault } };
}

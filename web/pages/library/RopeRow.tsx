import { useState } from "react";

import { messageOf, type Schemas } from "../common/api";
import { type Client, type Rope, TITLE_CHARS_MAX } from "./client";
import { clock, summary } from "./format";

interface Props {
  client: Client;
  rope: Rope;
  onChanged: (rope: Rope) => void;
  onDeleted: (id: string) => void;
}

type Mode = "showing" | "renaming" | "deleting";

export function RopeRow({ client, rope, onChanged, onDeleted }: Props) {
  const [mode, setMode] = useState<Mode>("showing");
  const [title, setTitle] = useState(rope.title);
  const [busy, setBusy] = useState(false);
  const [error, setError] = useState<string | null>(null);

  function enter(next: Mode) {
    setMode(next);
    setTitle(rope.title);
    setError(null);
  }

  function attempt(action: () => Promise<void>) {
    if (busy) return;
    setBusy(true);
    action()
      .then(() => enter("showing"))
      .catch((error: unknown) => setError(messageOf(error)))
      .finally(() => setBusy(false));
  }

  const change = (patch: Schemas["RopePatch"]) =>
    attempt(() => client.change(rope.id, patch).then(onChanged));
  const remove = () => attempt(() => client.delete(rope.id).then(() => onDeleted(rope.id)));
  const href = `/watch/${rope.id}`;

  return (
    <li
      className="rope"
      aria-busy={busy}
      onKeyDown={({ key }) => {
        if (key === "Escape") enter("showing");
      }}
    >
      <a className="tile" href={href} aria-label={`Play, ${clock(rope.duration_s)}`} tabIndex={-1}>
        {clock(rope.duration_s)}
      </a>
      <div className="about">
        {mode === "renaming" ? (
          <form
            id={rope.id}
            onSubmit={(event) => {
              event.preventDefault();
              change({ title });
            }}
          >
            <input
              aria-label="Title"
              autoFocus
              required
              maxLength={TITLE_CHARS_MAX}
              value={title}
              onChange={({ target }) => setTitle(target.value)}
            />
          </form>
        ) : (
          <>
            <a className="title" href={href}>
              {rope.title}
            </a>
            <p className="muted">{summary(rope)}</p>
          </>
        )}
        {rope.left_out.length > 0 && <p className="muted">{rope.left_out.join(" ")}</p>}
        {error !== null && (
          <p className="error" role="alert">
            {error}
          </p>
        )}
      </div>
      {mode === "showing" ? (
        <div key="menu" className="actions">
          <button
            className="quiet switch"
            role="switch"
            aria-checked={rope.public}
            title="Anyone with the link can watch a public rope"
            onClick={() => change({ public: !rope.public })}
          >
            Public
          </button>
          <button className="quiet" onClick={() => enter("renaming")}>
            Rename
          </button>
          <button className="quiet" onClick={() => enter("deleting")}>
            Delete
          </button>
        </div>
      ) : (
        <div key="confirmation" className="actions">
          <button className="quiet" autoFocus={mode === "deleting"} onClick={() => enter("showing")}>
            Cancel
          </button>
          {mode === "renaming" ? (
            <button className="primary" form={rope.id}>
              Save
            </button>
          ) : (
            // It appears under the pointer, where the second click of a double click would land.
            <button
              className="danger"
              onClick={({ detail: clicks }) => {
                if (clicks < 2) remove();
              }}
            >
              Delete for good
            </button>
          )}
        </div>
      )}
    </li>
  );
}

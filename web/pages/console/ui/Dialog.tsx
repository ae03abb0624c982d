import { useMutation } from "@tanstack/react-query";
import { X } from "lucide-react";
import { type ReactNode, useId, useLayoutEffect, useRef, useState } from "react";

import { Problem } from "./states";

/** A modal dialog, open for as long as it is rendered. */
export function Dialog(props: { title: string; wide?: boolean; onClose: () => void; children: ReactNode }) {
  const dialog = useRef<HTMLDialogElement>(null);
  const id = useId();
  useLayoutEffect(() => {
    const shown = dialog.current;
    shown?.showModal();
    shown?.querySelector<HTMLElement>("[data-first]")?.focus();
    // Closing gives the focus back to where it was.
    return () => shown?.close();
  }, []);

  return (
    <dialog
      ref={dialog}
      className={props.wide ? "wide" : undefined}
      aria-labelledby={id}
      onClose={({ target, currentTarget }) => {
        if (target === currentTarget) props.onClose();
      }}
    >
      <div className="top">
        <h2 id={id}>{props.title}</h2>
        <button className="quiet" aria-label="Close" onClick={props.onClose}>
          <X />
        </button>
      </div>
      <div className="stack">{props.children}</div>
    </dialog>
  );
}

interface ConfirmProps {
  /** The button that asks. */
  button: ReactNode;
  label?: string;
  quiet?: boolean;
  question: string;
  consequence: ReactNode;
  /** The button that confirms. */
  verb: string;
  action: () => Promise<unknown>;
}

/** A button that asks before it acts. */
export function Confirm({ button, label, quiet, question, consequence, verb, action }: ConfirmProps) {
  const [asking, setAsking] = useState(false);
  const change = useMutation({ mutationFn: action, onSuccess: () => setAsking(false) });
  const close = () => {
    setAsking(false);
    change.reset();
  };
  return (
    <>
      <button
        type="button"
        className={quiet ? "quiet" : undefined}
        aria-label={label}
        onClick={() => setAsking(true)}
      >
        {button}
      </button>
      {asking && (
        <Dialog title={question} onClose={close}>
          <p>{consequence}</p>
          <Problem error={change.error} />
          <div className="row end">
            <button data-first onClick={close}>
              Cancel
            </button>
            <button
              className="danger"
              disabled={change.isPending}
              // It may appear under the pointer, where the second click of a double click would land.
              onClick={({ detail: clicks }) => {
                if (clicks < 2) change.mutate();
              }}
            >
              {verb}
            </button>
          </div>
        </Dialog>
      )}
    </>
  );
}

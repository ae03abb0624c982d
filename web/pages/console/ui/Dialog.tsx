import { useMutation } from "@tanstack/react-query";
import { X } from "lucide-react";
import { type ReactNode, useId, useLayoutEffect, useRef, useState } from "react";

import { Problem } from "./states";
import { Store, useStore } from "./store";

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

interface Question {
  question: string;
  consequence: ReactNode;
  /** The button that confirms. */
  verb: string;
}

function QuestionDialog(
  props: Question & { error?: unknown; busy?: boolean; reply: (yes: boolean) => void },
) {
  return (
    <Dialog title={props.question} onClose={() => props.reply(false)}>
      <p>{props.consequence}</p>
      <Problem error={props.error} />
      <div className="row end">
        <button data-first onClick={() => props.reply(false)}>
          Cancel
        </button>
        <button className="danger" disabled={props.busy} onClick={() => props.reply(true)}>
          {props.verb}
        </button>
      </div>
    </Dialog>
  );
}

interface ConfirmProps extends Question {
  /** The button that asks. */
  button: ReactNode;
  label?: string;
  quiet?: boolean;
  action: () => Promise<unknown>;
}

/** A button that asks before it acts. */
export function Confirm({ button, label, quiet, action, ...question }: ConfirmProps) {
  const [asking, setAsking] = useState(false);
  const change = useMutation({ mutationFn: action, onSuccess: () => setAsking(false) });
  function reply(yes: boolean): void {
    if (yes) change.mutate();
    else change.reset();
    setAsking(yes);
  }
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
      {asking && <QuestionDialog {...question} error={change.error} busy={change.isPending} reply={reply} />}
    </>
  );
}

const asked = new Store<(Question & { reply: (yes: boolean) => void }) | undefined>(undefined);

/** Asks in the middle of an action that has turned out to lose something. */
export function ask(question: Question): Promise<boolean> {
  return new Promise((resolve) => {
    const reply = (yes: boolean) => {
      asked.set(undefined);
      resolve(yes);
    };
    asked.set({ ...question, reply });
  });
}

export function Questions() {
  const question = useStore(asked);
  return question && <QuestionDialog {...question} />;
}

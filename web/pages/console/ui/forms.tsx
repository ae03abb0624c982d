import { Check, Copy, Search } from "lucide-react";
import {
  type InputHTMLAttributes,
  type ReactNode,
  type TextareaHTMLAttributes,
  useEffect,
  useEffectEvent,
  useId,
  useRef,
  useState,
} from "react";

import { copy } from "../../common/clipboard";
import { Problem } from "./states";

/** What a form holds, by the names of its fields. */
export class Fields {
  constructor(private readonly data: FormData) {}

  text(name: string): string {
    return this.all(name)[0] ?? "";
  }

  /** The field's text if it is not `shown`, so that a form left open takes back nobody's change. */
  changed(name: string, shown: string): string | undefined {
    const [text, before] = [this.text(name), shown].map((it) => it.replace(/\r\n?/g, "\n"));
    return text === before ? undefined : text;
  }

  /** The field's lines that are not empty. */
  lines(name: string): string[] {
    return this.text(name)
      .split("\n")
      .map((line) => line.trim())
      .filter(Boolean);
  }

  all(name: string): string[] {
    return this.data.getAll(name).filter((value) => typeof value === "string");
  }

  file(name: string): File {
    return this.data.get(name) as File;
  }
}

interface FormProps {
  change: {
    mutate: (fields: Fields, options: { onSuccess: () => void }) => void;
    isPending: boolean;
    error: unknown;
  };
  submit: string;
  /** Lays the fields and the button out in a row. */
  inline?: boolean;
  /** Keeps what was typed after a success. */
  keep?: boolean;
  children: ReactNode;
}

/** A form that makes one change, and shows why if that fails. */
export function Form({ change, submit, inline, keep, children }: FormProps) {
  return (
    <form
      className={inline ? "inline" : "stack"}
      aria-busy={change.isPending}
      onSubmit={(event) => {
        event.preventDefault();
        const form = event.currentTarget;
        const onSuccess = () => {
          if (!keep) form.reset();
        };
        if (!change.isPending) change.mutate(new Fields(new FormData(form)), { onSuccess });
      }}
    >
      {children}
      {!inline && <Problem error={change.error} />}
      <button className={inline ? undefined : "primary"} aria-disabled={change.isPending}>
        {submit}
      </button>
      {inline && <Problem error={change.error} />}
    </form>
  );
}

type InputProps = InputHTMLAttributes<HTMLInputElement> & { label: string; hint?: string };

export function Input({ label, hint, ...input }: InputProps) {
  const id = useId();
  return (
    <div className="field">
      <label htmlFor={id}>{label}</label>
      <input id={id} aria-describedby={hint && `${id}-hint`} {...input} />
      {hint && (
        <span id={`${id}-hint`} className="muted">
          {hint}
        </span>
      )}
    </div>
  );
}

export function TextArea({
  label,
  ...area
}: TextareaHTMLAttributes<HTMLTextAreaElement> & { label: string }) {
  const id = useId();
  return (
    <div className="field">
      <label htmlFor={id}>{label}</label>
      <textarea id={id} rows={3} {...area} />
    </div>
  );
}

export function NewPassword(props: Partial<InputProps>) {
  const rules = {
    type: "password",
    autoComplete: "new-password",
    required: true,
    minLength: 8,
    maxLength: 256,
  };
  return <Input label="New password" name="password" hint="At least 8 characters." {...rules} {...props} />;
}

/** `options` are values, each with its words. */
export function Select(props: { label: string; name: string; options: Options; defaultValue?: string }) {
  const id = useId();
  return (
    <div className="field">
      <label htmlFor={id}>{props.label}</label>
      <select id={id} name={props.name} defaultValue={props.defaultValue}>
        <Choices options={props.options} />
      </select>
    </div>
  );
}

type Options = Record<string, string>;

export function Choices({ options }: { options: Options }) {
  return Object.entries(options).map(([value, words]) => (
    <option key={value} value={value}>
      {words}
    </option>
  ));
}

export function Toggle(props: {
  checked: boolean;
  onChange: (checked: boolean) => void;
  children: ReactNode;
}) {
  return (
    <label className="toggle">
      <input
        type="checkbox"
        role="switch"
        checked={props.checked}
        onChange={({ target }) => props.onChange(target.checked)}
      />
      {props.children}
    </label>
  );
}

/** A search field that reports once the typing pauses. */
export function SearchBox(props: { label: string; value: string; onChange: (value: string) => void }) {
  const [typed, setTyped] = useState<string>();
  const report = useEffectEvent((value: string) => {
    props.onChange(value);
    setTyped(undefined);
  });
  useEffect(() => {
    if (typed === undefined) return undefined;
    const timer = setTimeout(() => report(typed), 200);
    return () => clearTimeout(timer);
  }, [typed]);

  return (
    <div className="search">
      <Search />
      <input
        type="search"
        data-first
        aria-label={props.label}
        placeholder={props.label}
        maxLength={200}
        value={typed ?? props.value}
        onChange={({ target }) => setTyped(target.value)}
      />
    </div>
  );
}

export function CopyButton({
  text,
  label,
  onFailure,
}: {
  text: string;
  label: string;
  onFailure?: () => void;
}) {
  const [copied, setCopied] = useState<string>();
  const done = copied === text;
  return (
    <button
      type="button"
      aria-label={`${done ? "Copied" : "Copy"} ${label}`}
      onClick={() => void copy(text).then((worked) => (worked ? setCopied(text) : onFailure?.()))}
      onBlur={() => setCopied(undefined)}
    >
      {done ? <Check /> : <Copy />}
      {done ? "Copied" : "Copy"}
    </button>
  );
}

/** Text to take elsewhere, such as a link. */
export function Copyable({ label, text }: { label: string; text: string }) {
  const box = useRef<HTMLDivElement>(null);
  return (
    <div className="copyable" ref={box}>
      <Input label={label} value={text} readOnly onFocus={({ target }) => target.select()} />
      <CopyButton
        text={text}
        label={label.toLowerCase()}
        onFailure={() => box.current?.querySelector("input")?.focus()}
      />
    </div>
  );
}

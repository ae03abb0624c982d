import { Store, useStore } from "./store";

const SHOWN_MS = 6000;
const message = new Store("");
let timer: number | undefined;

/** Says for a moment what has just happened. */
export function toast(text: string): void {
  message.set(text);
  clearTimeout(timer);
  timer = window.setTimeout(() => message.set(""), SHOWN_MS);
}

export function Toasts() {
  return (
    <div className="toast" aria-live="polite">
      {useStore(message)}
    </div>
  );
}

import { useEffect, useRef, useState } from "react";

import { messageOf } from "../common/api";
import type { Client, Rope } from "./client";

export interface Upload {
  id: number;
  name: string;
  /** How much has been sent, from 0 to 1; absent while it waits its turn. */
  share?: number;
  error?: string;
  /** Cancels it if it is under way, and takes it off the list. */
  dismiss: () => void;
}

/** Uploads files one after another, so that each gets the whole connection. */
export function useUploads(client: Client, onStored: (rope: Rope) => void) {
  const [uploads, setUploads] = useState<Upload[]>([]);
  const queue = useRef({ count: 0, tail: Promise.resolve(), open: new Set<AbortController>() });

  useEffect(() => {
    const { open } = queue.current;
    const warn = (event: Event) => {
      if (open.size > 0) event.preventDefault();
    };
    addEventListener("beforeunload", warn);
    return () => {
      removeEventListener("beforeunload", warn);
      for (const controller of open) controller.abort();
    };
  }, []);

  function enqueue(file: File) {
    const id = queue.current.count++;
    const controller = new AbortController();
    const update = (change: Partial<Upload>) =>
      setUploads((uploads) =>
        uploads.map((upload) => (upload.id === id ? { ...upload, ...change } : upload)),
      );
    const dismiss = () => {
      controller.abort();
      setUploads((uploads) => uploads.filter((upload) => upload.id !== id));
    };

    setUploads((uploads) => [...uploads, { id, name: file.name, dismiss }]);
    queue.current.open.add(controller);
    queue.current.tail = queue.current.tail.then(async () => {
      try {
        update({ share: 0 });
        onStored(await client.upload(file, controller.signal, (share) => update({ share })));
        dismiss();
      } catch (error) {
        update({ error: messageOf(error) });
      }
      queue.current.open.delete(controller);
    });
  }

  return { uploads, upload: (files: FileList | null) => Array.from(files ?? []).forEach(enqueue) };
}

import { useEffect, useEffectEvent, useState } from "react";

/** Takes files dropped anywhere on the page. Returns whether some are being dragged over it. */
export function useFileDrop(onDrop: (files: FileList) => void): boolean {
  // Every element that the pointer crosses reports its own entry and exit.
  const [depth, setDepth] = useState(0);
  const drop = useEffectEvent(onDrop);

  useEffect(() => {
    const controller = new AbortController();
    const on = (
      type: "dragenter" | "dragover" | "dragleave" | "drop",
      handle?: (files: FileList) => void,
    ) => {
      const listener = (event: DragEvent) => {
        if (!event.dataTransfer?.types.includes("Files")) return;
        event.preventDefault();
        handle?.(event.dataTransfer.files);
      };
      addEventListener(type, listener, { signal: controller.signal });
    };
    on("dragenter", () => setDepth((depth) => depth + 1));
    on("dragover");
    on("dragleave", () => setDepth((depth) => Math.max(0, depth - 1)));
    on("drop", (files) => {
      setDepth(0);
      drop(files);
    });
    return () => controller.abort();
  }, []);

  return depth > 0;
}

import { useEffect, useEffectEvent, useState } from "react";

/** Takes what is dropped anywhere but in a dialog. Returns whether some are being dragged over it. */
export function useFileDrop(onDrop: (files: File[], folders: FileSystemDirectoryEntry[]) => void): boolean {
  // Every element that the pointer crosses reports its own entry and exit.
  const [depth, setDepth] = useState(0);
  const drop = useEffectEvent(onDrop);

  useEffect(() => {
    const controller = new AbortController();
    const on = (
      type: "dragenter" | "dragover" | "dragleave" | "drop",
      handle?: (dragged: DataTransfer) => void,
    ) => {
      const listener = (event: DragEvent) => {
        if (!event.dataTransfer?.types.includes("Files")) return;
        // A file field takes its own. Anywhere else, the browser would leave the page to show the file.
        if (!(event.target as Element).matches('input[type="file"]')) event.preventDefault();
        if (document.querySelector("dialog[open]") === null) handle?.(event.dataTransfer);
      };
      addEventListener(type, listener, { signal: controller.signal });
    };
    on("dragenter", () => setDepth((depth) => depth + 1));
    on("dragover");
    on("dragleave", () => setDepth((depth) => Math.max(0, depth - 1)));
    on("drop", ({ items }) => {
      setDepth(0);
      const [files, folders] = [[] as File[], [] as FileSystemDirectoryEntry[]];
      for (const item of items) {
        const [entry, file] = [item.webkitGetAsEntry(), item.getAsFile()];
        if (entry?.isDirectory) folders.push(entry as FileSystemDirectoryEntry);
        else if (file) files.push(file);
      }
      drop(files, folders);
    });
    return () => controller.abort();
  }, []);

  return depth > 0;
}

// A dropped folder becomes a collection, and so does each folder in it.

import { answer, api, hasStatus, messageOf } from "../../common/api";
import { refresh } from "../queries";
import { addFailure, addFiles, type Filing } from "./uploads";

const key = (name: string) => name.normalize().toLowerCase();

/** The collection of that name in `parent`, which is made if there is none. */
async function collectionNamed(name: string, parent: string | undefined): Promise<string> {
  try {
    return (await answer(api.POST("/api/v1/collections", { body: { name, parent } }))).id;
  } catch (error) {
    for (let cursor: string | null | undefined; hasStatus(error, 409) && cursor !== null;) {
      const { items, next } = await answer(
        api.GET("/api/v1/collections", { params: { query: { parent, cursor } } }),
      );
      const same = items.find((it) => key(it.name) === key(name) && it.kind === "folder" && it.may_edit);
      if (same) return same.id;
      cursor = next;
    }
    throw error;
  }
}

async function entriesOf(folder: FileSystemDirectoryEntry): Promise<FileSystemEntry[]> {
  const [reader, all] = [folder.createReader(), [] as FileSystemEntry[]];
  for (;;) {
    const some = await new Promise<FileSystemEntry[]>((resolve, reject) =>
      reader.readEntries(resolve, reject),
    );
    if (some.length === 0) return all.filter(({ name }) => !name.startsWith("."));
    all.push(...some);
  }
}

export async function addFolder(
  user: string,
  folder: FileSystemDirectoryEntry,
  above: Filing,
): Promise<void> {
  const failed =
    ({ name }: FileSystemEntry) =>
    (error: unknown) =>
      addFailure(user, name, messageOf(error));
  async function add(): Promise<void> {
    const filing = { ...above, collection: await collectionNamed(folder.name, above.collection) };
    void refresh("collections");
    for (const entry of await entriesOf(folder)) {
      if (entry.isDirectory) await addFolder(user, entry as FileSystemDirectoryEntry, filing);
      else {
        const reading = new Promise<File>((resolve, reject) =>
          (entry as FileSystemFileEntry).file(resolve, reject),
        );
        await reading.then((file) => addFiles(user, [file], filing), failed(entry));
      }
    }
  }
  await add().catch(failed(folder));
}

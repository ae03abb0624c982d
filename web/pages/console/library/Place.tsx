// Moving a title or a collection, and deleting it.

import { Trash2 } from "lucide-react";

import { answer, api, byId } from "../../common/api";
import { refresh, useChange } from "../queries";
import { Confirm } from "../ui/Dialog";
import { type Fields, Form } from "../ui/forms";
import { toast } from "../ui/toasts";
import { collectionAt, CollectionField } from "./CollectionField";
import { type Item, LIBRARY, useHasCollections } from "./items";

export function Move({ item: { kind, id, name } }: { item: Item }) {
  const move = useChange(
    async (form: Fields) => {
      const to = await collectionAt(form.text("path"));
      if (kind === "ropes")
        await answer(api.PATCH("/api/v1/ropes/{id}", { ...byId(id), body: { collection: to } }));
      else await answer(api.PATCH("/api/v1/collections/{id}", { ...byId(id), body: { parent: to } }));
      toast(`Moved “${name}” to ${to === null ? "the top" : form.text("path")}.`);
    },
    ...LIBRARY,
  );
  return (
    <>
      <Form change={move} submit="Move" inline>
        <CollectionField label="Move to" kind="folder" />
      </Form>
      <p className="muted">
        Give a path such as Physics/2024, or none for the top. Whoever may watch or edit that collection may
        then watch or edit this.
      </p>
    </>
  );
}

export function AddToPlaylist({ item }: { item: Item }) {
  const add = useChange(
    async (form: Fields) => {
      const path = { id: (await collectionAt(form.text("path"))) ?? "", rope: item.id };
      await answer(api.PUT("/api/v1/collections/{id}/ropes/{rope}", { params: { path } }));
      toast(`“${item.name}” is on the playlist.`);
    },
    ...LIBRARY,
  );
  return (
    <Form change={add} submit="Add to playlist" inline>
      <CollectionField label="Playlist" kind="playlist" required />
    </Form>
  );
}

export function Delete({ item: { kind, id, name }, onDeleted }: { item: Item; onDeleted: () => void }) {
  const isFinal = useHasCollections() === false;
  async function remove() {
    if (isFinal) await answer(api.DELETE("/api/v1/ropes/{id}", byId(id)));
    else await answer(api.POST(`/api/v1/${kind}/{id}/trash`, byId(id)));
    toast(isFinal ? `Deleted “${name}”.` : `Moved “${name}” to the trash.`);
    onDeleted();
    await refresh(...LIBRARY);
  }
  return (
    <Confirm
      button={
        <>
          <Trash2 /> Delete
        </>
      }
      question={`Delete “${name}”?`}
      consequence={
        isFinal
          ? "It goes with all its versions and share links. There is no trash until the cluster's upgrade is finished."
          : `It stops playing${kind === "ropes" ? "" : ", with all that it holds"}. Until the trash is emptied, you can restore it with its versions and share links.`
      }
      verb={isFinal ? "Delete for good" : "Move to trash"}
      action={remove}
    />
  );
}

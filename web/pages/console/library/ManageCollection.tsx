import { useState } from "react";
import { useLocation } from "wouter";

import { answer, api, byId, type Collection } from "../../common/api";
import { useChange } from "../queries";
import { Dialog } from "../ui/Dialog";
import { type Fields, Form, Input, Select, TextArea } from "../ui/forms";
import { Loaded } from "../ui/states";
import { Tabs } from "../ui/Tabs";
import { toast } from "../ui/toasts";
import { Viewing } from "../viewing/Viewing";
import { Access } from "./Access";
import { collectionUrl } from "./Collections";
import { LIBRARY, ofCollection, useLists, useTitles } from "./items";
import { Order } from "./Order";
import { Delete, Move } from "./Place";
import { Share } from "./Share";

const TABS = ["Details", "Order", "Share", "Access", "Viewing"] as const;

export function ManageCollection({ collection, onClose }: { collection: Collection; onClose: () => void }) {
  const [tab, setTab] = useState<(typeof TABS)[number]>("Details");
  const [, navigate] = useLocation();
  const item = ofCollection(collection);
  const lists = useLists(item);
  return (
    <Dialog title={collection.name} wide onClose={onClose}>
      <Tabs names={TABS} shown={tab} show={setTab} />
      {tab === "Details" && (
        <>
          <Details collection={collection} />
          <hr />
          <Move item={item} />
          <div className="row end">
            <Delete
              item={item}
              onDeleted={() => {
                onClose();
                navigate(collectionUrl(collection.parent));
              }}
            />
          </div>
        </>
      )}
      {tab === "Order" && <Order collection={collection} />}
      {tab === "Viewing" && <Viewing item={item} />}
      {tab === "Share" && <Share item={item} />}
      {tab === "Access" && <Loaded query={lists}>{(lists) => <Access item={item} lists={lists} />}</Loaded>}
    </Dialog>
  );
}

function Details({ collection }: { collection: Collection }) {
  const [shown, setShown] = useState(collection);
  const titles = useTitles(collection.id).data ?? [];
  const save = useChange(
    async (form: Fields) => {
      const cover = form.changed("cover", "");
      const body = {
        name: form.changed("name", shown.name),
        description: form.changed("description", shown.description),
        cover: cover === "first" ? null : cover,
      };
      await answer(api.PATCH("/api/v1/collections/{id}", { ...byId(collection.id), body }));
      setShown({ ...shown, name: form.text("name"), description: form.text("description") });
      toast("Saved.");
    },
    ...LIBRARY,
  );
  const covers = {
    "": "As it is",
    first: "Its first title",
    ...Object.fromEntries(titles.map((it) => [it.id, it.title])),
  };
  return (
    <Form change={save} submit="Save" keep>
      <Input label="Name" name="name" defaultValue={shown.name} required />
      <TextArea label="Description" name="description" defaultValue={shown.description} maxLength={5000} />
      <Select label="Cover" name="cover" options={covers} />
    </Form>
  );
}

export function NewCollection({ parent, onClose }: { parent: string | undefined; onClose: () => void }) {
  const [, navigate] = useLocation();
  const add = useChange(async (form: Fields) => {
    const body = { name: form.text("name").trim(), kind: form.text("kind") as Collection["kind"], parent };
    const { id } = await answer(api.POST("/api/v1/collections", { body }));
    onClose();
    navigate(collectionUrl(id));
  }, "collections");
  return (
    <Dialog title="New collection" onClose={onClose}>
      <Form change={add} submit="Create">
        <Input label="Name" name="name" required data-first />
        <Select
          label="Kind"
          name="kind"
          options={{ folder: "Holds titles", playlist: "A playlist of titles from anywhere" }}
        />
      </Form>
    </Dialog>
  );
}

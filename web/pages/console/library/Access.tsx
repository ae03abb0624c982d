import { UserRound, UsersRound } from "lucide-react";
import { useId } from "react";

import { answer, api, byId, type Schemas } from "../../common/api";
import { useGroups } from "../people/Groups";
import { useChange } from "../queries";
import { Choices, type Fields, Form, Input, Select } from "../ui/forms";
import { Problem } from "../ui/states";
import type { Item } from "./items";
import { PublicToggle } from "./Share";

interface Entry {
  kind: "users" | "groups";
  name: string;
  permission: Schemas["Permission"];
}

/** The play and edit lists, as one list. */
export function Access({ item, lists }: { item: Item; lists: Schemas["AccessStatus"] }) {
  const groups = useGroups().data ?? [];
  const suggestions = useId();
  const grant = ({ kind, name, permission }: Entry) =>
    answer(
      api.PATCH(`/api/v1/${item.kind}/{id}/access`, {
        ...byId(item.id),
        body: { [kind]: { [name]: permission } },
      }),
    );
  const change = useChange(grant, "access");
  const add = useChange((form: Fields) => {
    const entry = {
      kind: form.text("kind"),
      name: form.text("name").trim(),
      permission: "play",
    } as Entry;
    // Adding someone again must not take their right to edit.
    return lists.edit?.[entry.kind].includes(entry.name.toLowerCase())
      ? Promise.resolve(lists)
      : grant(entry);
  }, "access");
  const mayEdit = ({ kind, name }: Pick<Entry, "kind" | "name">) =>
    kind === "groups" || !lists.viewers.includes(name);
  const entries = (["groups", "users"] as const).flatMap((kind) => {
    const editors = lists.edit?.[kind] ?? [];
    const names = [...new Set([...editors, ...(lists.play?.[kind] ?? [])])].sort();
    return names.map((name): Entry => ({
      kind,
      name,
      permission: editors.includes(name) && mayEdit({ kind, name }) ? "edit" : "play",
    }));
  });

  return (
    <>
      <PublicToggle item={item} />
      <hr />
      <div>
        <h3>People and groups</h3>
        <p className="muted">
          Admins{lists.creator && ` and its creator, ${lists.creator},`} can always watch and edit it. The
          lists of a collection also hold for all that is in it.
        </p>
      </div>
      <Form change={add} submit="Add" inline>
        <Select label="Kind" name="kind" options={{ users: "User", groups: "Group" }} />
        <Input
          label="Name"
          name="name"
          list={suggestions}
          required
          autoComplete="off"
          autoCapitalize="none"
        />
      </Form>
      <datalist id={suggestions}>
        <Choices
          options={Object.fromEntries([{ name: "everyone" }, ...groups].map(({ name }) => [name, "group"]))}
        />
      </datalist>
      <Problem error={change.error} />
      <ul className="list" aria-label="Who has access">
        {entries.map((entry) => (
          <li key={`${entry.kind} ${entry.name}`}>
            {entry.kind === "users" ? <UserRound aria-label="User" /> : <UsersRound aria-label="Group" />}
            <div>
              <strong>{entry.name}</strong>
            </div>
            <select
              aria-label={`Right of ${entry.name}`}
              value={entry.permission}
              onChange={({ target }) =>
                change.mutate({ ...entry, permission: target.value as Entry["permission"] })
              }
            >
              <Choices
                options={{ play: "Can watch", ...(mayEdit(entry) && { edit: "Can edit" }), none: "Remove" }}
              />
            </select>
          </li>
        ))}
      </ul>
    </>
  );
}

import { Trash2 } from "lucide-react";

import { answer, api } from "../../common/api";
import { count } from "../../common/format";
import { refresh, useChange, usePages } from "../queries";
import { Confirm } from "../ui/Dialog";
import { type Fields, Form, Input } from "../ui/forms";
import { Loaded, More } from "../ui/states";

export function useGroups() {
  return usePages(["groups"], (cursor) =>
    answer(api.GET("/api/v1/groups", { params: { query: { cursor, limit: 200 } } })),
  );
}

export function Groups({ showMembers }: { showMembers: (group: string) => void }) {
  const groups = useGroups();
  const create = useChange(
    (form: Fields) => answer(api.POST("/api/v1/groups", { body: { name: form.text("name") } })),
    "groups",
  );
  const remove = (name: string) =>
    answer(api.DELETE("/api/v1/groups/{name}", { params: { path: { name } } })).then(() => {
      showMembers("everyone");
      return refresh("groups", "users");
    });

  return (
    <section className="card stack" aria-label="Groups">
      <h2>Groups</h2>
      <p className="muted">
        Give a group access to a title, and all its members have it. Every user is in the group “everyone”.
      </p>
      <Form change={create} submit="Add group" inline>
        <Input label="Group name" name="name" required maxLength={64} autoCapitalize="none" />
      </Form>
      <Loaded query={groups}>
        {(groups) => (
          <ul className="list">
            {groups.map(({ name, members }) => (
              <li key={name}>
                <div>
                  <strong>{name}</strong>
                </div>
                <button
                  className="quiet"
                  aria-label={`${count(members, "member")} of ${name}`}
                  onClick={() => showMembers(name)}
                >
                  {count(members, "member")}
                </button>

                <Confirm
                  quiet
                  button={<Trash2 />}
                  label={`Remove ${name}`}
                  question={`Remove the group ${name}?`}
                  consequence="Its members lose the access that it gave them."
                  verb="Remove for good"
                  action={() => remove(name)}
                />
              </li>
            ))}
          </ul>
        )}
      </Loaded>
      <More pages={groups} />
    </section>
  );
}

import { useQuery } from "@tanstack/react-query";
import { KeyRound, Pencil, UserPlus } from "lucide-react";
import { useState } from "react";

import { answer, api, type Schemas } from "../../common/api";
import { type Me, refresh, useChange, usePages } from "../queries";
import { Confirm, Dialog } from "../ui/Dialog";
import { Choices, type Fields, Form, Input, NewPassword, SearchBox, Select } from "../ui/forms";
import { Heading, Loaded, More } from "../ui/states";
import { Groups, useGroups } from "./Groups";
import { Tokens } from "./Tokens";

type User = Schemas["User"];

const ROLES = {
  viewer: "Viewer: watches what is shared with them",
  editor: "Editor: also uploads, cuts and shares",
  admin: "Admin: everything, and the cluster",
};

export function People({ me }: { me: Me }) {
  const [q, setQ] = useState("");
  const [group, setGroup] = useState("everyone");
  const groups = useGroups().data ?? [];
  const users = usePages(["users", q, group], (cursor) =>
    answer(api.GET("/api/v1/users", { params: { query: { cursor, q: q.trim(), group } } })),
  );
  const [open, setOpen] = useState<{ user?: User } | { tokensOf: User }>();
  const close = () => setOpen(undefined);

  return (
    <>
      <Heading title="People">
        <button className="primary" onClick={() => setOpen({})}>
          <UserPlus /> Add user
        </button>
      </Heading>
      <div className="columns">
        <section className="card stack" aria-label="Users">
          <h2>Users</h2>
          <div className="row filters" role="search">
            <SearchBox label="Search users" value={q} onChange={setQ} />
            <select aria-label="Members of" value={group} onChange={({ target }) => setGroup(target.value)}>
              <Choices
                options={Object.fromEntries(
                  [{ name: "everyone" }, ...groups].map(({ name }) => [name, name]),
                )}
              />
            </select>
          </div>
          {users.data?.length === 0 && (
            <p className="muted">Nobody matches. A search finds the beginnings of names.</p>
          )}
          <Loaded query={users}>
            {(users) => (
              <ul className="list">
                {users.map((user) => (
                  <li key={user.name}>
                    <div>
                      <div className="row">
                        <strong>{user.name}</strong>
                        <span className="badge">{user.role}</span>
                        {user.name === me.name && <span className="badge good">you</span>}
                        {user.disabled && <span className="badge bad">suspended</span>}
                        {!user.has_password && <span className="badge warn">no password</span>}
                      </div>
                      <p className="muted">{user.groups.join(", ") || "In no group"}</p>
                    </div>
                    <button
                      className="quiet"
                      aria-label={`Tokens of ${user.name}`}
                      onClick={() => setOpen({ tokensOf: user })}
                    >
                      <KeyRound /> <span className="roomy">Tokens</span>
                    </button>
                    <button
                      className="quiet"
                      aria-label={`Change ${user.name}`}
                      onClick={() => setOpen({ user })}
                    >
                      <Pencil /> <span className="roomy">Change</span>
                    </button>
                  </li>
                ))}
              </ul>
            )}
          </Loaded>
          <More pages={users} />
        </section>
        <Groups showMembers={setGroup} />
      </div>
      {open &&
        ("tokensOf" in open ? (
          <Dialog title={`Tokens of ${open.tokensOf.name}`} wide onClose={close}>
            <Tokens user={open.tokensOf} />
          </Dialog>
        ) : (
          <UserDialog name={open.user?.name} onClose={close} />
        ))}
    </>
  );
}

/** Changes a user, as they are now and not as the list last had them, or adds one. */
function UserDialog({ name, onClose }: { name?: string; onClose: () => void }) {
  const user = useQuery({
    queryKey: ["user", name],
    queryFn: () => answer(api.GET("/api/v1/users/{name}", { params: { path: { name: name ?? "" } } })),
    enabled: name !== undefined,
    gcTime: 0,
    // What is saved is the difference from this.
    staleTime: Infinity,
  });
  return (
    <Dialog title={name ? `Change ${name}` : "Add a user"} onClose={onClose}>
      {name ? (
        <Loaded query={user}>{(user) => <UserForm user={user} onClose={onClose} />}</Loaded>
      ) : (
        <UserForm onClose={onClose} />
      )}
    </Dialog>
  );
}

/** Sends only what the form changes, so that it takes back nothing that someone else has done meanwhile. */
async function saveChanges(user: User, form: Fields): Promise<void> {
  const disabled = form.text("disabled") !== "";
  const body = {
    role: form.changed("role", user.role) as User["role"] | undefined,
    password: form.changed("password", ""),
    disabled: disabled === user.disabled ? undefined : disabled,
  };
  await answer(api.PATCH("/api/v1/users/{name}", { params: { path: { name: user.name } }, body }));
  const [route, chosen] = ["/api/v1/groups/{name}/members/{user}", form.all("group")] as const;
  for (const name of new Set([...chosen, ...user.groups])) {
    const params = { path: { name, user: user.name } };
    if (!user.groups.includes(name)) await answer(api.PUT(route, { params }));
    else if (!chosen.includes(name)) await answer(api.DELETE(route, { params }));
  }
}

function UserForm({ user, onClose }: { user?: User; onClose: () => void }) {
  const known = useGroups();
  // The user's own groups are listed whatever page they are on, or saving would drop them.
  const groups = new Set([...(user?.groups ?? []), ...(known.data ?? []).map(({ name }) => name)]);

  const params = { path: { name: user?.name ?? "" } };
  const done = () => refresh("users", "groups", "me").then(onClose);

  const save = useChange(async (form: Fields) => {
    const role = form.text("role") as User["role"];
    const body = { role, groups: form.all("group"), password: form.text("password") || undefined };
    await (user
      ? saveChanges(user, form)
      : answer(api.POST("/api/v1/users", { body: { ...body, name: form.text("name") } })));
    await done();
  });

  return (
    <>
      <Form change={save} submit={user ? "Save" : "Add"} keep>
        {!user && (
          <Input
            label="Name"
            name="name"
            hint="Letters, digits and . _ @ -"
            data-first
            required
            maxLength={64}
            autoComplete="off"
            autoCapitalize="none"
          />
        )}
        <Select label="Role" name="role" options={ROLES} defaultValue={user?.role} />
        <NewPassword
          required={false}
          hint={`At least 8 characters. Leave it empty ${user ? "to change nothing" : "for a user who needs only tokens"}.`}
        />
        {groups.size > 0 && (
          <fieldset>
            <legend>Groups</legend>
            {[...groups].map((name) => (
              <label key={name} className="check">
                <input
                  type="checkbox"
                  name="group"
                  value={name}
                  defaultChecked={user?.groups.includes(name)}
                />
                {name}
              </label>
            ))}
          </fieldset>
        )}
        {user && (
          <label className="check">
            <input type="checkbox" name="disabled" defaultChecked={user.disabled} />
            Suspended: cannot sign in or use tokens
          </label>
        )}
      </Form>
      <More pages={known} />
      {user && (
        <Confirm
          button="Remove this user"
          question={`Remove ${user.name}?`}
          consequence="Their tokens, logins and share links end. Their titles stay."
          verb="Remove for good"
          action={() => answer(api.DELETE("/api/v1/users/{name}", { params })).then(done)}
        />
      )}
    </>
  );
}

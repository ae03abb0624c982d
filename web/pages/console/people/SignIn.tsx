import { useMutation } from "@tanstack/react-query";
import { useState } from "react";
import { navigate } from "wouter/use-browser-location";

import { answer, api, hasStatus, holdToken } from "../../common/api";
import { type Me, queries, useProviderName } from "../queries";
import { type Fields, Form, Input, NewPassword } from "../ui/forms";
import { Heading } from "../ui/states";

/** The way in. A token serves to choose a password, or to see a cluster without a quorum. It is never stored. */
export function SignIn() {
  const [way, setWay] = useState<"password" | "token" | Holder>("password");
  return (
    <div className="sign-in card stack">
      {way === "password" && <WithPassword />}
      {way === "token" && <WithToken onAccepted={setWay} />}
      {typeof way === "object" && <ChoosePassword {...way} />}
      <button className="quiet" onClick={() => setWay(way === "password" ? "token" : "password")}>
        {way === "password" ? "First time here? Use a token" : "Sign in with a password"}
      </button>
    </div>
  );
}

interface Holder {
  me: Me;
  headers: { Authorization: string };
}

async function logIn(name: string, password: string): Promise<void> {
  const me = await answer(api.POST("/api/v1/login", { body: { name, password } }));
  const next = playerToReturnTo();
  if (next === undefined) enter(me);
  else location.replace(next);
}

/** The player sends people here. Only its own address is followed, so no link can lead elsewhere. */
function playerToReturnTo(): string | undefined {
  return /^\/watch\/(collection\/)?\w+(\?.*)?$/.exec(
    new URLSearchParams(location.search).get("next") ?? "",
  )?.[0];
}

function enter(me: Me): void {
  queries.removeQueries({ predicate: ({ queryKey }) => queryKey[0] !== "me" });
  queries.setQueryData(["me"], me);
}

function WithPassword() {
  const provider = useProviderName().data?.name;
  const next = playerToReturnTo() ?? location.pathname + location.search;
  const change = useMutation({
    mutationFn: (form: Fields) => logIn(form.text("name").trim(), form.text("password")),
  });
  return (
    <>
      <Heading title="Sign in" />
      {provider && (
        <>
          <a className="button primary" href={`/api/v1/sso/login?next=${encodeURIComponent(next)}`}>
            Sign in with {provider}
          </a>
          <hr />
        </>
      )}
      <Form change={change} submit="Sign in" keep>
        <Input label="Name" name="name" autoComplete="username" autoCapitalize="none" autoFocus required />
        <Input label="Password" name="password" type="password" autoComplete="current-password" required />
      </Form>
    </>
  );
}

function WithToken({ onAccepted }: { onAccepted: (holder: Holder) => void }) {
  async function check(form: Fields): Promise<void> {
    const wrong = new Error("The server does not accept this token.");
    const token = form.text("token").trim();
    // Anything but printable ASCII cannot even be sent in a header.
    if (!/^[ -~]+$/.test(token)) throw wrong;
    const headers = { Authorization: `Bearer ${token}` };
    const me = await answer(api.GET("/api/v1/me", { headers })).catch((error: unknown) => {
      throw hasStatus(error, 401, 403) ? wrong : error;
    });
    if (me.scope !== "full") throw new Error("This token is too limited to set a password.");
    if (me.has_password && me.role !== "admin") {
      throw new Error(`${me.name} has a password already. If it is lost, an admin can set a new one.`);
    }
    const cluster = me.role === "admin" ? await answer(api.GET("/api/v1/cluster", { headers })) : undefined;
    if (cluster?.quorum?.holds === false) {
      // No password can be stored now.
      holdToken(token);
      navigate("/cluster");
      enter(me);
    } else onAccepted({ me, headers });
  }
  return (
    <>
      <Heading title="Welcome" />
      <p>
        When the server starts, it names the file that holds the admin token: <code>admin-token</code> in its
        data directory. Paste what is in that file, and then choose a password.
      </p>
      <Form change={useMutation({ mutationFn: check })} submit="Continue" keep>
        <Input label="Token" name="token" type="password" autoComplete="off" autoFocus required />
      </Form>
    </>
  );
}

function ChoosePassword({ me: { name, has_password }, headers }: Holder) {
  async function choose(form: Fields) {
    const password = form.text("password");
    await (has_password
      ? answer(api.PATCH("/api/v1/users/{name}", { params: { path: { name } }, body: { password }, headers }))
      : answer(api.POST("/api/v1/me/password", { body: { new_password: password }, headers })));
    await logIn(name, password);
  }
  return (
    <>
      <Heading title="Choose a password" />
      <p>From now on you sign in with this name and password{has_password && ", in place of the old one"}.</p>
      <Form change={useMutation({ mutationFn: choose })} submit="Save and sign in" keep>
        <Input label="Name" value={name} autoComplete="username" readOnly />
        <NewPassword autoFocus />
      </Form>
    </>
  );
}

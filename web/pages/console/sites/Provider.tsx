import { useQuery } from "@tanstack/react-query";

import { answer, api, hasStatus, type Schemas } from "../../common/api";
import { refresh, useChange, useProviderName } from "../queries";
import { Confirm } from "../ui/Dialog";
import { Copyable, type Fields, Form, Input, TextArea } from "../ui/forms";
import { Loaded } from "../ui/states";
import { toast } from "../ui/toasts";

type Settings = Schemas["Provider"];

const UNSET: Settings = {
  name: "single sign-on",
  issuer: "",
  client_id: "",
  scopes: ["profile", "email"],
  name_claim: "preferred_username",
  groups_claim: "groups",
  role_claim: "groups",
};
const TEXTS = {
  issuer: "Issuer",
  client_id: "Client id",
  name: "Name on the sign-in button",
  name_claim: "Claim for a new user's name",
  groups_claim: "Claim for groups",
  role_claim: "Claim for roles",
} as const;
const LISTS = {
  admins: "Values that make an admin",
  editors: "Values that make an editor",
  viewers: "Values that let anyone else in (none for everyone)",
  scopes: "Scopes besides openid",
} as const;
const entries = Object.entries as <Name extends string>(all: Record<Name, string>) => [Name, string][];

function fetchProvider(): Promise<Settings | null> {
  return answer(api.GET("/api/v1/cluster/sso")).catch((error: unknown) => {
    if (hasStatus(error, 404)) return null;
    throw error;
  });
}

export function Provider() {
  const provider = useQuery({
    queryKey: ["sso", "provider"],
    queryFn: fetchProvider,
    refetchOnWindowFocus: false,
  });
  const redirectUrl = useProviderName().data?.redirect_url;
  const save = useChange(async (form: Fields) => {
    // Only what was changed here, so that a form left open takes back nobody's change.
    const [shown, body] = [provider.data ?? UNSET, { ...((await fetchProvider()) ?? UNSET) }];
    for (const [name] of entries(TEXTS))
      body[name] = form.changed(name, shown[name] ?? "")?.trim() ?? body[name] ?? "";
    for (const [name] of entries(LISTS)) {
      if (form.changed(name, (shown[name] ?? []).join("\n")) !== undefined) body[name] = form.lines(name);
    }
    const client_secret = form.text("secret").trim() || undefined;
    await answer(api.PUT("/api/v1/cluster/sso", { body: { ...body, client_secret } }));
    toast("Saved.");
  }, "sso");

  return (
    <Loaded query={provider}>
      {(known) => (
        <>
          <p className="muted">
            Register this server at your OpenID Connect provider, and fill in what it gives you. Passwords go
            on working. The lists take one value on a line.
          </p>
          {redirectUrl && <Copyable label="Redirect URI to register" text={redirectUrl} />}
          <Form key={JSON.stringify(known)} change={save} submit="Save" keep>
            {entries(TEXTS).map(([name, label]) => (
              <Input key={name} label={label} name={name} defaultValue={(known ?? UNSET)[name]} required />
            ))}
            <Input
              label="Client secret"
              name="secret"
              type="password"
              autoComplete="off"
              hint={
                known ? "Leave it empty to keep it, unless the issuer or the client id changes." : undefined
              }
            />
            {entries(LISTS).map(([name, label]) => (
              <TextArea
                key={name}
                label={label}
                name={name}
                rows={2}
                defaultValue={(known ?? UNSET)[name]?.join("\n")}
              />
            ))}
          </Form>
          {known && (
            <div className="row end">
              <Confirm
                button="Turn off"
                question="Turn single sign-on off?"
                consequence="Those who are signed in stay so. Whoever has no password cannot sign in again."
                verb="Turn it off"
                action={() => answer(api.DELETE("/api/v1/cluster/sso")).then(() => refresh("sso"))}
              />
            </div>
          )}
        </>
      )}
    </Loaded>
  );
}

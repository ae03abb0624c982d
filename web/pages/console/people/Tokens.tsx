import { answer, api, byId, type Schemas } from "../../common/api";
import { day } from "../../common/format";
import { refresh, useChange, usePages } from "../queries";
import { Confirm } from "../ui/Dialog";
import { Copyable, type Fields, Form, Input, Select } from "../ui/forms";
import { Loaded, More } from "../ui/states";

const SCOPES = { play: "Play", edit: "Play and edit", full: "Everything", metrics: "Read metrics" };
const DAYS = { 30: "In 30 days", 90: "In 90 days", 365: "In a year", never: "Never" };

const isPast = (time?: string | null) => typeof time === "string" && Date.parse(time) <= Date.now();

/** One user's tokens. */
export function Tokens({ user: { name: user } }: { user: Schemas["User"] }) {
  const tokens = usePages(["tokens", user], (cursor) =>
    answer(api.GET("/api/v1/tokens", { params: { query: { user, cursor } } })),
  );
  const create = useChange((form: Fields) => {
    const scope = form.text("scope") as Schemas["Scope"];
    const expires_in_s = Number(form.text("days")) * 86_400 || undefined;
    return answer(
      api.POST("/api/v1/tokens", { body: { user, name: form.text("name"), scope, expires_in_s } }),
    );
  }, "tokens");
  const revoke = (id: string) =>
    answer(api.DELETE("/api/v1/tokens/{id}", byId(id))).then(() => refresh("tokens"));

  return (
    <>
      <p className="muted">A token lets a script or the command line act as {user}.</p>
      <Form change={create} submit="Create token" inline>
        <Input label="What it is for" name="name" required maxLength={100} />
        <Select label="It may" name="scope" options={SCOPES} />
        <Select label="Expires" name="days" options={DAYS} defaultValue="90" />
      </Form>
      {create.data && tokens.data?.some(({ id }) => id === create.data.id) && (
        <div className="callout good stack" role="status">
          <Copyable label="New token" text={create.data.secret} />
          <p className="muted">Copy it now: it is not shown again.</p>
        </div>
      )}
      <Loaded query={tokens}>
        {(tokens) => (
          <ul className="list" aria-label={`Tokens of ${user}`}>
            {tokens.map(({ id, name, scope, created_at, expires_at }) => (
              <li key={id}>
                <div>
                  <div className="row">
                    <strong>{name}</strong>
                    {isPast(expires_at) && <span className="badge bad">Expired</span>}
                  </div>
                  <p className="muted">
                    {SCOPES[scope]} · made {day(created_at)} ·{" "}
                    {expires_at
                      ? `${isPast(expires_at) ? "expired" : "expires"} ${day(expires_at)}`
                      : "never expires"}
                  </p>
                </div>
                <Confirm
                  quiet
                  button="Revoke"
                  label={`Revoke ${name}`}
                  question={`Revoke “${name}”?`}
                  consequence="Whatever uses this token stops working at once."
                  verb="Revoke for good"
                  action={() => revoke(id)}
                />
              </li>
            ))}
          </ul>
        )}
      </Loaded>
      <More pages={tokens} />
    </>
  );
}

import { answer, api, byId } from "../../common/api";
import { day } from "../../common/format";
import { refresh, useChange, usePages } from "../queries";
import { Confirm } from "../ui/Dialog";
import { Copyable, type Fields, Form, Input, TextArea } from "../ui/forms";
import { Loaded, More } from "../ui/states";

export function SigningKeys() {
  const keys = usePages(["signing keys"], (cursor) =>
    answer(api.GET("/api/v1/signing-keys", { params: { query: { cursor } } })),
  );
  const create = useChange((form: Fields) => {
    const body = { name: form.text("name"), public_key: form.text("public").trim() || undefined };
    return answer(api.POST("/api/v1/signing-keys", { body }));
  }, "signing keys");
  const revoke = (id: string) =>
    answer(api.DELETE("/api/v1/signing-keys/{id}", byId(id))).then(() => refresh("signing keys"));
  const made = create.data;

  return (
    <>
      <p className="muted">
        With a key, another site signs grants that let its own people watch or upload. They open only what the
        key&apos;s owner may edit.
      </p>
      <Form change={create} submit="Create key">
        <Input label="What it is for" name="name" required maxLength={100} />
        <TextArea
          label="The site's public key (optional)"
          name="public"
          placeholder="Without one, you get a secret."
        />
      </Form>
      {made && keys.data?.some(({ id }) => id === made.id) && (
        <div className="callout good stack" role="status">
          <Copyable label="Key id" text={made.id} />
          {made.secret !== null && (
            <>
              <Copyable label="Secret" text={made.secret} />
              <p className="muted">Copy it now: it is not shown again.</p>
            </>
          )}
        </div>
      )}
      <Loaded query={keys}>
        {(keys) => (
          <ul className="list" aria-label="Keys">
            {keys.map(({ id, name, algorithm, owner, created_at }) => (
              <li key={id}>
                <div>
                  <strong>{name}</strong>
                  <p className="muted">
                    <code>{id}</code> · {algorithm} · made by {owner} on {day(created_at)}
                  </p>
                </div>
                <Confirm
                  quiet
                  button="Revoke"
                  label={`Revoke ${name}`}
                  question={`Revoke “${name}”?`}
                  consequence="Every grant that it has signed stops working, also for those who are watching."
                  verb="Revoke for good"
                  action={() => revoke(id)}
                />
              </li>
            ))}
          </ul>
        )}
      </Loaded>
      <More pages={keys} />
    </>
  );
}

import { answer, api, byId, type Schemas } from "../../common/api";
import { moment } from "../../common/format";
import { refresh, useChange, usePages } from "../queries";
import { Confirm } from "../ui/Dialog";
import { Copyable, type Fields, Form, Input, Select, Toggle } from "../ui/forms";
import { Loaded, More, Problem } from "../ui/states";
import { type Item, LIBRARY } from "./items";

const DAYS = { 1: "A day", 7: "A week", 30: "30 days", 365: "A year", 3650: "Ten years" };

export function Share({ item }: { item: Item }) {
  const { kind, id } = item;
  const page = `${location.origin}/watch/${kind === "collections" ? "collection/" : ""}${id}`;
  const links = usePages<Omit<Schemas["Share"], "rope">>(["shares", id], () =>
    answer(api.GET(`/api/v1/${kind}/{id}/shares`, byId(id))),
  );
  const create = useChange((form: Fields) => {
    const body = { name: form.text("name") || undefined, expires_in_s: Number(form.text("days")) * 86_400 };
    return answer(api.POST(`/api/v1/${kind}/{id}/shares`, { ...byId(id), body }));
  }, "shares");
  const revoke = (share: string) =>
    answer(api.DELETE(`/api/v1/${kind}/{id}/shares/{share}`, { params: { path: { id, share } } })).then(() =>
      refresh("shares"),
    );
  const made = create.data;

  return (
    <>
      <PublicToggle item={item} />
      {item.public && <Addresses name="Public link" watchUrl={page} title={item.name} />}
      <hr />
      <div>
        <h3>Share links</h3>
        <p className="muted">
          Whoever has one can watch without an account, until it expires or you revoke it.
        </p>
      </div>
      <Form change={create} submit="Create link" inline>
        <Input label="Who it is for (optional)" name="name" maxLength={100} />
        <Select label="Works for" name="days" options={DAYS} defaultValue="7" />
      </Form>
      {made && links.data?.some((link) => link.id === made.id) && (
        <div className="callout good stack" role="status">
          <Addresses name="Share link" watchUrl={made.watch_url} title={item.name} />
          <p className="muted">Copy it now: it is not shown again.</p>
        </div>
      )}

      <Loaded query={links}>
        {(links) => (
          <ul className="list" aria-label="Links">
            {links.map((link) => (
              <li key={link.id}>
                <div>
                  <strong>{link.name ?? "Unnamed link"}</strong>
                  <p className="muted">
                    By {link.creator} ·{" "}
                    {link.active ? `works until ${moment(link.expires_at)}` : "no longer works"}
                  </p>
                </div>
                <Confirm
                  quiet
                  button="Revoke"
                  question={`Revoke ${link.name ? `the link for “${link.name}”` : "this link"}?`}
                  consequence="Whoever has it can no longer watch, and it cannot be brought back."
                  verb="Revoke for good"
                  action={() => revoke(link.id)}
                />
              </li>
            ))}
          </ul>
        )}
      </Loaded>
      <More pages={links} />
    </>
  );
}

export function PublicToggle({ item }: { item: Item }) {
  const change = useChange(
    (isPublic: boolean) =>
      answer(api.PATCH(`/api/v1/${item.kind}/{id}`, { ...byId(item.id), body: { public: isPublic } })),
    ...LIBRARY,
  );
  return (
    <div>
      <Toggle checked={change.isPending ? change.variables : item.public} onChange={change.mutate}>
        Public
      </Toggle>
      <p className="muted">
        {item.public_by_collection
          ? "It is public because a collection that holds it is."
          : `A public ${item.kind === "ropes" ? "title" : "collection"} plays for anyone who has its address, and is in every user's library.`}
      </p>
      <Problem error={change.error} />
    </div>
  );
}

function Addresses({ name, watchUrl, title }: { name: string; watchUrl: string; title: string }) {
  const escape = (text: string) => text.replace(/[&<>"]/g, (sign) => `&#${sign.charCodeAt(0)};`);
  const src = escape(watchUrl.replace("/watch/", "/embed/"));
  const frame = `<iframe src="${src}" title="${escape(title)}" width="640" height="360" allow="autoplay; fullscreen; picture-in-picture" style="border: 0"></iframe>`;
  return (
    <>
      <Copyable label={name} text={watchUrl} />
      <Copyable label="Embed code" text={frame} />
    </>
  );
}

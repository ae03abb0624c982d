import { useState } from "react";

import { type Me, useChange, useSettings } from "../queries";
import { type Fields, Form, TextArea } from "../ui/forms";
import { Heading, Loaded } from "../ui/states";
import { Tabs } from "../ui/Tabs";
import { toast } from "../ui/toasts";
import { Events } from "./Events";
import { Provider } from "./Provider";
import { SigningKeys } from "./SigningKeys";
import { Webhooks } from "./Webhooks";

const TABS = ["Signing keys", "Webhooks", "Events", "Embedding", "Single sign-on"] as const;

/** What other sites build on. An editor has only their signing keys. */
export function Sites({ me }: { me: Me }) {
  const [tab, setTab] = useState<(typeof TABS)[number]>("Signing keys");
  return (
    <>
      <Heading title="Sites" />
      <section className="card stack" aria-label={tab}>
        {me.role === "admin" ? <Tabs names={TABS} shown={tab} show={setTab} /> : <h2>{tab}</h2>}
        {tab === "Signing keys" && <SigningKeys />}
        {tab === "Webhooks" && <Webhooks />}
        {tab === "Events" && <Events />}
        {tab === "Embedding" && <Embedding />}
        {tab === "Single sign-on" && <Provider />}
      </section>
    </>
  );
}

function Embedding() {
  const { settings, save } = useSettings();
  const change = useChange(async (form: Fields) => {
    await save({ embed_sites: form.lines("sites") });
    toast("Saved.");
  }, "settings");
  return (
    <Loaded query={settings}>
      {({ embed_sites = [] }) => (
        <Form change={change} submit="Save" keep>
          <p className="muted">
            Only these sites can put the player in a frame. If there are none, any site can. Write them as
            https://example.org or https://*.example.org.
          </p>
          <TextArea
            key={String(embed_sites)}
            label="Sites, one on a line"
            name="sites"
            defaultValue={embed_sites.join("\n")}
          />
        </Form>
      )}
    </Loaded>
  );
}

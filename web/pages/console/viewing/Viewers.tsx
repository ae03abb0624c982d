import { useInfiniteQuery } from "@tanstack/react-query";

import { answer, api, byId } from "../../common/api";
import { clock, count } from "../../common/format";
import { refresh, useChange, useSettings } from "../queries";
import { ask, Confirm } from "../ui/Dialog";
import { type Fields, Form, Input, Toggle } from "../ui/forms";
import { Heading, Loaded, More, Problem } from "../ui/states";
import { toast } from "../ui/toasts";

const REFRESH_MS = 3000;
const DAY_S = 86_400;
const STATES = { playing: "Playing", paused: "Paused", released: "Idle" };

export function Viewers() {
  return (
    <>
      <Heading title="Viewers" />
      <div className="columns">
        <section className="card stack" aria-label="Watching now">
          <h2>Watching now</h2>
          <Sessions />
        </section>
        <section className="card stack" aria-label="Viewing records">
          <h2>Viewing records</h2>
          <p className="muted">
            Each title and collection shows its own, under Viewing. They hold no addresses.
          </p>
          <Records />
          <hr />
          <Erase />
        </section>
      </div>
    </>
  );
}

function Sessions() {
  const sessions = useInfiniteQuery({
    queryKey: ["sessions"],
    queryFn: ({ pageParam: cursor }) =>
      answer(api.GET("/api/v1/sessions", { params: { query: { cursor } } })),
    initialPageParam: undefined as string | undefined,
    getNextPageParam: (page) => page.next,
    refetchInterval: REFRESH_MS,
  });
  const end = (id: string) =>
    answer(api.DELETE("/api/v1/sessions/{id}", byId(id))).then(() => refresh("sessions"));
  return (
    <>
      {sessions.data && <Problem error={sessions.error} />}
      <Loaded query={sessions}>
        {({ pages }) => {
          const [all, absent] = [pages.flatMap((page) => page.items), pages[0]?.absent_nodes.length ?? 0];
          return (
            <>
              {absent > 0 && (
                <p className="callout warn">
                  No answer came from {count(absent, "node")}, so some may be missing.
                </p>
              )}
              {all.length === 0 && <p className="muted">Nobody is watching.</p>}
              <ul className="list" aria-label="Sessions">
                {all.map(({ id, viewer, kind, title, state, position_s }) => (
                  <li key={id}>
                    <div>
                      <div className="row">
                        <strong>{viewer ?? "A viewer without a name"}</strong>
                        {kind === "grant" && <span className="badge">From a site</span>}
                      </div>
                      <p className="muted">
                        {title ?? "A deleted title"} · {STATES[state]} near {clock(position_s)}
                      </p>
                    </div>
                    <Confirm
                      quiet
                      button="End"
                      label={`End the session of ${viewer ?? "a viewer without a name"}`}
                      question="End this session?"
                      consequence="The picture stops. They can start again for as long as they have access."
                      verb="End session"
                      action={() => end(id)}
                    />
                  </li>
                ))}
              </ul>
            </>
          );
        }}
      </Loaded>
      <More pages={sessions} />
    </>
  );
}

function Records() {
  const { settings, save } = useSettings();
  const turn = useChange((viewing_records: boolean) => save({ viewing_records }), "settings");
  const keep = useChange(async (form: Fields) => {
    const viewing_keep_s = Math.round(Number(form.text("days")) * DAY_S);
    const isShorter = viewing_keep_s < (settings.data?.viewing_keep_s ?? 0);
    const consequence = "Older records are removed, and cannot be brought back.";
    if (
      isShorter &&
      !(await ask({ question: "Keep records for less time?", consequence, verb: "Remove older records" }))
    )
      return;
    await save({ viewing_keep_s });
    toast("Saved.");
  }, "settings");
  return (
    <Loaded query={settings}>
      {({ viewing_records = true, viewing_keep_s = 0 }) => (
        <>
          <Toggle checked={turn.isPending ? turn.variables : viewing_records} onChange={turn.mutate}>
            Keep viewing records
          </Toggle>
          <Problem error={turn.error} />
          <Form change={keep} submit="Save" inline keep>
            <Input
              key={viewing_keep_s}
              label="Days to keep them"
              name="days"
              type="number"
              step="any"
              min={0}
              defaultValue={viewing_keep_s / DAY_S}
              required
            />
          </Form>
        </>
      )}
    </Loaded>
  );
}

function Erase() {
  const erase = useChange(async (form: Fields) => {
    const name = form.text("name");
    const consequence = "What they watched and where they stopped is removed for good. The totals stay.";
    if (!(await ask({ question: `Erase the records of “${name}”?`, consequence, verb: "Erase for good" })))
      return;
    const { erased } = await answer(api.DELETE("/api/v1/viewers/{name}", { params: { path: { name } } }));
    toast(
      erased === 0
        ? `There were no records of “${name}”.`
        : `Erased the records of ${count(erased, "title")}.`,
    );
  }, "viewing");
  return (
    <Form change={erase} submit="Erase" inline>
      <Input
        label="Viewer whose records to erase"
        name="name"
        required
        maxLength={200}
        autoCapitalize="none"
      />
    </Form>
  );
}

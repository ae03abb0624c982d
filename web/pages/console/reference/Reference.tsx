import "./reference.css";

import { useQuery } from "@tanstack/react-query";
import { SearchX } from "lucide-react";
import { useState } from "react";

import { answer, api as client } from "../../common/api";
import { CopyButton, SearchBox } from "../ui/forms";
import { Prose } from "../ui/Prose";
import { Heading, Loaded, Notice } from "../ui/states";
import {
  type Content,
  curl,
  type Description,
  isOpen,
  matches,
  resolve,
  type Route,
  routesOf,
  type Schema,
  typeName,
} from "./openapi";

/** The REST API, as this server describes it. */
export function Reference() {
  const description = useQuery({
    queryKey: ["openapi"],
    queryFn: async () => (await answer<unknown>(client.GET("/api/v1/openapi.json"))) as Description,
    staleTime: Infinity,
  });
  return (
    <>
      <Heading title="API reference">
        <a className="button" href="/api/v1/openapi.json">
          OpenAPI description
        </a>
      </Heading>
      <Loaded query={description}>{(api) => <Sections api={api} />}</Loaded>
    </>
  );
}

function Sections({ api }: { api: Description }) {
  const [search, setSearch] = useState("");
  const words = search.toLowerCase().split(/\s+/);
  const routes = routesOf(api).filter((route) => matches(route, words));
  const tagOf = (route: Route) => route.tags?.[0] ?? "other";
  const used = new Set(routes.map(tagOf));
  const tags = [...new Set([...(api.tags ?? []).map(({ name }) => name), ...used])].filter((tag) =>
    used.has(tag),
  );

  return (
    <div className="reference">
      <nav aria-label="Sections">
        {tags.map((tag) => (
          <a key={tag} href={`#${tag}`}>
            {tag}
          </a>
        ))}
      </nav>
      <div className="stack">
        <p>
          {api.info.description} Make a token on your account's page, and put it in{" "}
          <code>ROPEWALK_TOKEN</code> to run the examples, in which you fill in what is in capitals.
        </p>
        <SearchBox label="Search routes" value={search} onChange={setSearch} />
        {routes.length === 0 && <Notice icon={SearchX} title="No route matches" />}
        {tags.map((tag) => (
          <section key={tag} id={tag} aria-label={tag}>
            <h2>{tag}</h2>
            <p className="muted">{api.tags?.find(({ name }) => name === tag)?.description}</p>
            <div className="card routes">
              {routes
                .filter((route) => tagOf(route) === tag)
                .map((route) => (
                  <RouteEntry key={`${route.method} ${route.path}`} route={route} api={api} />
                ))}
            </div>
          </section>
        ))}
      </div>
    </div>
  );
}

function RouteEntry({ route, api }: { route: Route; api: Description }) {
  const [open, setOpen] = useState(false);
  const command = curl(route, api, location.origin);
  const tone = { GET: "good", HEAD: "good", OPTIONS: "", DELETE: "bad" }[route.method] ?? "warn";
  return (
    <details onToggle={({ currentTarget }) => setOpen(currentTarget.open)}>
      <summary>
        <span className={`badge ${tone}`}>{route.method}</span>
        <code>{route.path}</code>
        <span className="muted">{route.summary}</span>
      </summary>
      <div className="stack">
        {route.description && (
          <p>
            <Prose text={route.description} />
          </p>
        )}
        {isOpen(route) && <p className="muted">This can be called without a token.</p>}
        <div className="command">
          <pre>{command}</pre>
          <CopyButton text={command} label="command" />
        </div>
        {open && <Particulars route={route} api={api} />}
      </div>
    </details>
  );
}

function Particulars({
  route: { parameters = [], requestBody, responses },
  api,
}: {
  route: Route;
  api: Description;
}) {
  return (
    <>
      {parameters.length > 0 && <h3>Parameters</h3>}
      <ul className="fields">
        {parameters.map(({ name, schema = {}, required, description, in: place }) => (
          <Field
            key={name}
            {...{ name, schema, description, api }}
            note={`in the ${place}${required ? ", required" : ""}`}
          />
        ))}
      </ul>
      {requestBody && <h3>Body</h3>}
      {requestBody && <Body content={requestBody.content} api={api} />}
      <h3>Answers</h3>
      <ul className="fields">
        {Object.entries(responses).map(([status, { description, content = {} }]) => (
          <Field
            key={status}
            name={status === "default" ? "other" : status}
            schema={Object.values(content)[0]?.schema}
            {...{ description, api }}
          />
        ))}
      </ul>
    </>
  );
}

function Body({ content, api }: { content: Content; api: Description }) {
  const schema = content["application/json"]?.schema;
  return schema ? <Fields schema={schema} api={api} /> : <p>The file itself, not a form.</p>;
}

function Fields({ schema, api }: { schema: Schema; api: Description }) {
  const { properties = {}, required = [], oneOf = [] } = resolve(schema, api);
  return (
    <ul className="fields">
      {oneOf.map((one, index) => (
        <Field
          key={index}
          name={index === 0 ? "either" : "or"}
          schema={one}
          description={one.description}
          api={api}
        />
      ))}
      {Object.entries(properties).map(([name, field]) => (
        <Field
          key={name}
          name={name}
          schema={field}
          description={field.description ?? field.oneOf?.find((one) => one.description)?.description}
          note={required.includes(name) ? undefined : "optional"}
          api={api}
        />
      ))}
    </ul>
  );
}

/** One name and its type. Its own fields are rendered only when asked for, since types can nest without end. */
function Field(props: {
  name: string;
  schema?: Schema;
  description?: string;
  note?: string;
  api: Description;
}) {
  const { name, schema, description, note, api } = props;
  const [open, setOpen] = useState(false);
  const inner = schema && resolve(resolve(schema, api).items ?? schema, api);
  const hasFields = inner?.properties !== undefined || inner?.oneOf !== undefined;
  return (
    <li>
      <code>{name}</code>
      <div>
        <p className="muted">{[schema && typeName(schema, api), note].filter(Boolean).join(" · ")}</p>
        <Prose text={description ?? ""} />
        {hasFields && (
          <details onToggle={({ currentTarget }) => setOpen(currentTarget.open)}>
            <summary className="muted">Fields</summary>
            {open && <Fields schema={inner} api={api} />}
          </details>
        )}
      </div>
    </li>
  );
}

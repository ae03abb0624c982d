// As much of OpenAPI 3.1 as the server's description uses.

export interface Schema {
  $ref?: string;
  type?: string | string[];
  format?: string;
  description?: string;
  enum?: unknown[];
  example?: unknown;
  examples?: unknown[];
  minimum?: number;
  items?: Schema;
  properties?: Record<string, Schema>;
  additionalProperties?: Schema | boolean;
  required?: string[];
  oneOf?: Schema[];
  allOf?: Schema[];
}

export type Content = Record<string, { schema?: Schema; example?: unknown }>;

export interface Parameter {
  name: string;
  in: string;
  required?: boolean;
  description?: string;
  schema?: Schema;
}

export interface Operation {
  tags?: string[];
  summary?: string;
  description?: string;
  parameters?: Parameter[];
  requestBody?: { content: Content };
  responses: Record<string, { description: string; content?: Content }>;
  security?: object[];
}

export interface Description {
  info: { description: string; version: string };
  tags?: { name: string; description?: string }[];
  paths: Record<string, Record<string, Operation>>;
  components: { schemas: Record<string, Schema> };
}

export interface Route extends Operation {
  method: string;
  path: string;
}

export function routesOf({ paths }: Description): Route[] {
  return Object.entries(paths).flatMap(([path, methods]) =>
    Object.entries(methods).map(([method, operation]) => ({
      ...operation,
      method: method.toUpperCase(),
      path,
    })),
  );
}

/** What people call a route, where its description has other words. */
const ALSO_KNOWN_AS: [RegExp, string][] = [
  [/^GET .*(\.mp4|original)$/, "download save export"],
  [/edits$/, "trim cut join append insert clip splice"],
  [/poster$|\{file\}$/, "thumbnail cover preview image"],
  [/subtitles$/, "captions"],
  [/^POST .*(ropes|uploads)$/, "upload add video"],
  [/revert$/, "undo"],
];

/** Whether a route has each of `words`, which are in lower case. */
export function matches({ method, path, summary = "" }: Route, words: string[]): boolean {
  const others = ALSO_KNOWN_AS.filter(([routes]) => routes.test(`${method} ${path}`)).map(
    ([, words]) => words,
  );
  const text = [method, path, summary, ...others].join(" ").toLowerCase();
  return words.every((word) => text.includes(word));
}

const nameOf = (ref: string) => ref.slice(ref.lastIndexOf("/") + 1);

/** `schema` with its reference followed, its parts merged, and a mere `null` alternative left out. */
export function resolve(schema: Schema, api: Description): Schema {
  if (schema.$ref) return resolve(api.components.schemas[nameOf(schema.$ref)] ?? {}, api);
  const [only, ...others] = schema.oneOf?.filter(({ type }) => type !== "null") ?? [];
  if (only && others.length === 0) return resolve(only, api);
  if (schema.allOf === undefined) return schema;
  const parts = schema.allOf.map((part) => resolve(part, api));
  const properties = Object.fromEntries(parts.flatMap((part) => Object.entries(part.properties ?? {})));
  return { type: "object", properties, required: parts.flatMap((part) => part.required ?? []) };
}

export function typeName(schema: Schema, api: Description): string {
  const values = schema.oneOf ? undefined : resolve(schema, api).enum;
  if (values) return values.map((value) => JSON.stringify(value)).join(" | ");
  if (schema.$ref) return nameOf(schema.$ref);
  if (schema.oneOf) return [...new Set(schema.oneOf.map((one) => typeName(one, api)))].join(" | ");
  if (schema.format === "binary") return "file";
  const types = [schema.type ?? "object"].flat();
  return types
    .map((type) => (type === "array" ? `list of ${typeName(schema.items ?? {}, api)}` : type))
    .join(" | ");
}

/** Whether a route can be called with no credentials at all. */
export function isOpen({ security }: Route): boolean {
  return (
    security !== undefined && (security.length === 0 || security.some((way) => Object.keys(way).length === 0))
  );
}

/** Bodies and values for which the least that the schema asks would be no use. */
const EXAMPLES: Record<string, unknown> = {
  Edit: { op: "delete", start_s: 2, end_s: 4 },
  ChannelChange: { name: "NAME" },
  RopePatch: { title: "A new title" },
  AccessPatch: { users: { USER: "play" } },
  PasswordChange: { current_password: "PASSWORD", new_password: "NEW_PASSWORD" },
  CollectionPatch: { name: "A new name" },
  Order: { ropes: ["ROPE"] },
  SessionCommand: { op: "renew" },
  UserPatch: { role: "editor" },
  SettingsPatch: { replicas: 2 },
  "Tus-Resumable": "1.0.0",
  "Upload-Length": "$(wc -c < FILE | tr -d ' ')",
  "Upload-Offset": 0,
  "X-HTTP-Method-Override": "DELETE",
  language: "en",
  url: "URL",
  under: "COLLECTION",
};

function example(schema: Schema, name: string, api: Description): unknown {
  const known = EXAMPLES[schema.$ref ? nameOf(schema.$ref) : name];
  const { type, properties = {}, required = [], oneOf, ...rest } = resolve(schema, api);
  const given = known ?? rest.example ?? rest.examples?.[0] ?? rest.enum?.[0];
  if (given !== undefined) return given;
  if (oneOf?.[0]) return example(oneOf[0], name, api);
  const kind = [type].flat()[0];
  if (kind === "object")
    return Object.fromEntries(required.map((field) => [field, example(properties[field] ?? {}, field, api)]));
  if (kind === "integer" || kind === "number") return Math.max(1, rest.minimum ?? 0);
  return kind === "boolean" ? true : kind === "array" ? [] : name.toUpperCase();
}

/** A command that calls `route`. What is in capitals is for the reader to fill in. */
export function curl(route: Route, api: Description, origin: string): string {
  const needed = (place: string) =>
    (route.parameters ?? [])
      .filter(
        (parameter) =>
          parameter.in === place &&
          (parameter.required === true || (route.path.endsWith("/files") && parameter.name === "under")),
      )
      .map(({ name, schema = {} }) => [name, String(example(schema, name, api))] as const);
  const [type, body] = Object.entries(route.requestBody?.content ?? {})[0] ?? [];
  const query = needed("query").map((pair) => pair.join("="));
  const url =
    origin +
    route.path.replace(/\{(\w+)\}/g, (_all, name: string) =>
      name === "file" ? "poster.jpg" : name.toUpperCase(),
    );

  const types = Object.entries(route.responses).flatMap(([status, { content = {} }]) =>
    status.startsWith("2") ? Object.keys(content) : [],
  );
  // Curl prints no binary answer, and tus answers in headers.
  const output =
    "307" in route.responses
      ? " -L -o OUTPUT"
      : types.some((it) => /^(image|application\/(?!json))|\*/.test(it))
        ? " -o OUTPUT"
        : route.path.includes("/uploads") && !["GET", "HEAD"].includes(route.method)
          ? " -i"
          : "";
  const method = ({ GET: "", HEAD: " -I" }[route.method] ?? ` -X ${route.method}`) + output;
  const parts = [`curl${method} "${url}${query.length > 0 ? "?" : ""}${query.join("&")}"`];
  if (route.security === undefined || route.security.some((way) => "token" in way)) {
    parts.push('-H "Authorization: Bearer $ROPEWALK_TOKEN"');
  }
  parts.push(...needed("header").map(([name, value]) => `-H "${name}: ${value}"`));
  if (type !== undefined && !type.includes("*")) parts.push(`-H "Content-Type: ${type}"`);
  if (type === "application/json") {
    parts.push(`-d '${JSON.stringify(body?.example ?? example(body?.schema ?? {}, "", api))}'`);
  } else if (type !== undefined) parts.push("-T FILE");
  return parts.join(" \\\n  ");
}

import { type ChildProcess, spawn } from "node:child_process";
import { once } from "node:events";
import { readFile } from "node:fs/promises";
import { resolve } from "node:path";
import { createInterface } from "node:readline";

import type { components } from "../generated/api";

export type Schemas = components["schemas"];

export const BINARY =
  process.env.SERVER_BINARY ?? resolve(import.meta.dirname, "../../target/debug/ropewalk");
const START_MS_MAX = 60_000;

/** The real binary, on a free loopback port. */
export class Server {
  url = "";
  token = "";
  log = "";
  private process?: ChildProcess;

  constructor(
    readonly data: string,
    private readonly flags: string[],
  ) {}

  /** Starts it alone, or as a member of the cluster that `first` founded. */
  async start(first?: Server): Promise<void> {
    // The developer's own settings must not reach the server under test.
    const env = Object.fromEntries(
      Object.entries(process.env).filter(([name]) => !name.startsWith("ROPEWALK_")),
    );
    const flags = [
      "--data",
      this.data,
      "--listen",
      this.url ? new URL(this.url).host : "127.0.0.1:0",
      ...this.flags,
    ];
    if (first) {
      env.ROPEWALK_CLUSTER_KEY = (await readFile(resolve(first.data, "cluster-key"), "utf8")).trim();
      flags.push("--join", first.url);
    }
    const child = spawn(BINARY, ["serve", ...flags], { env });
    await once(child, "spawn");
    this.process = child;
    child.stderr.on("data", (text: Buffer) => (this.log += text.toString()));

    // A fixture that times out is never torn down, which would leave a hung server behind.
    const deadline = setTimeout(() => child.kill("SIGKILL"), START_MS_MAX);
    for await (const line of createInterface(child.stdout)) {
      this.url = /^Ropewalk is listening on (.+)/.exec(line)?.[1] ?? this.url;
      if (line.startsWith("The admin token is")) {
        clearTimeout(deadline);
        this.token = first?.token ?? (await readFile(resolve(this.data, "admin-token"), "utf8")).trim();
        return;
      }
    }
    clearTimeout(deadline);
    throw new Error(`the server did not become ready:\n${this.log}`);
  }

  /** `kill -9`. */
  async kill(): Promise<void> {
    if (this.process?.kill("SIGKILL")) await once(this.process, "exit");
  }

  /** Calls a route under `/api/v1` as the admin. */
  request(method: string, path: string, body?: Blob | object, token = this.token): Promise<Response> {
    const json = () => body && new Blob([JSON.stringify(body)], { type: "application/json" });
    return fetch(`${this.url}/api/v1${path}`, {
      method,
      headers: { Authorization: `Bearer ${token}` },
      body: body instanceof Blob ? body : json(),
    });
  }

  upload(
    file: Buffer<ArrayBuffer>,
    title: string,
    visibility: "public" | "private",
  ): Promise<Schemas["Rope"]> {
    const query = new URLSearchParams({ title, public: String(visibility === "public") });
    return answer(this.request("POST", `/ropes?${query.toString()}`, new Blob([file])));
  }

  async ropes(): Promise<Schemas["Rope"][]> {
    return (await answer<Schemas["RopePage"]>(this.request("GET", "/ropes"))).items;
  }

  cluster(): Promise<Schemas["ClusterStatus"]> {
    return answer(this.request("GET", "/cluster"));
  }

  /** A metric that has no labels. */
  async metric(name: string): Promise<number> {
    const text = await (await fetch(`${this.url}/metrics`)).text();
    return Number(new RegExp(`^${name} (.+)`, "m").exec(text)?.[1]);
  }

  /** How many sessions hold a reservation. */
  async reservations(): Promise<number> {
    const { nodes } = await this.cluster();
    return nodes.reduce((sum, node) => sum + node.sessions, 0);
  }
}

/** The body of a call that must succeed. */
export async function answer<Body>(call: Promise<Response>): Promise<Body> {
  const response = await call;
  if (!response.ok) throw new Error(`${response.url} gave ${response.status}: ${await response.text()}`);
  return (await response.json()) as Body;
}

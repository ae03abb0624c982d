import { once } from "node:events";
import { createServer, type RequestListener } from "node:http";
import type { AddressInfo } from "node:net";

/** Another site. To a browser, `localhost` is not the site of the server under test, which is at 127.0.0.1. */
export async function serve(listener: RequestListener): Promise<{ url: string; close: () => Promise<void> }> {
  const server = createServer(listener).listen(0, "127.0.0.1").unref();
  await once(server, "listening");
  async function close() {
    server.close();
    server.closeAllConnections();
    await once(server, "close");
  }
  return { url: `http://localhost:${(server.address() as AddressInfo).port}`, close };
}

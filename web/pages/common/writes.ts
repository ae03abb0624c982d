// Makes every write safe to repeat.

/** The last write, for as long as it is not known whether it was made. */
let unsettled: { request: string; key: string } | undefined;

// `crypto.randomUUID` is missing on plain HTTP.
const newKey = () => crypto.getRandomValues(new Uint32Array(4)).join("-");

/**
 * `fetch`, with an `Idempotency-Key` on a write. If no answer comes, it asks once more. If the user then tries
 * the same again, that has the same key, and so takes effect once.
 */
export async function fetchOnce(request: Request): Promise<Response> {
  if (request.method === "GET" || /\/api\/v1\/(sessions|login|logout)/.test(request.url))
    return fetch(request);
  const asked = [
    request.method,
    request.url,
    request.headers.get("If-Match"),
    await request.clone().text(),
  ].join("\n");
  const own = (unsettled = unsettled?.request === asked ? unsettled : { request: asked, key: newKey() });
  request.headers.set("Idempotency-Key", own.key);
  const response = await fetch(request.clone()).catch(() => fetch(request));
  if (response.status < 500 && unsettled === own) unsettled = undefined;
  return response;
}

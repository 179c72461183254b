// The likely causes of a response that did not come from a farcall server.

const LOGIN = "Middleware or a proxy demands its own login. Send that with the `headers` option, or exempt this path";
const PATH = "Check the path, and that an RMIServer has `httpBatch: true`";
const REDIRECT = "It redirects, perhaps to a login page. Give httpBatch the final address";
const BUSY = "The server may be down or busy";
const SLOW = "A proxy gave up waiting. Raise its time-out, which is proxy_read_timeout in nginx";

/** For a server that cannot read what this client has written. */
export const CHANGED_BODY = ". Middleware or a proxy may have changed the body, or read it first";

const ADVICE: Record<number, string> = {
  400: "A proxy or a body parser refused the request, or it went to an HTTPS port without https://",
  401: LOGIN,
  403: `${LOGIN}. A firewall or a CSRF check may also have refused it`,
  407: LOGIN,
  408: SLOW,
  413: "A proxy or a body parser limits the size of requests. Raise its limit, which is client_max_body_size in nginx",
  415: "A proxy or middleware changed the Content-Type, compressed the body, or does not accept farcall's type",
  429: BUSY,
  431: "The headers or the cookies are too large",
  504: SLOW,
};

export function adviceFor({ status, type }: Response): string {
  if (type === "opaqueredirect" || (status >= 300 && status < 400)) return REDIRECT;
  if (status < 300) return `Another route answered, or middleware changed the Content-Type. ${PATH}`;
  return ADVICE[status] ?? (status >= 500 ? BUSY : PATH);
}

/** For a request that has failed. `status` is 0 if no response has started. */
export function adviceForFailure(reason: string, status: number): string {
  if (reason === "unexpected redirect") return `. ${REDIRECT}`;
  if (status > 0) return ". A proxy or the server cut the response off";
  // A browser does not tell a page whether the network or CORS has failed.
  return "document" in globalThis
    ? ". If the server is up, check that this page is among its `origins`, and that no middleware answers OPTIONS first"
    : "";
}

import { CHECK_THE_SERVER } from "../websocket/socket-transport.js";

/** @internal */
export type SocketError = Error & { code?: string };

/** By the status that answered the request for an upgrade. farcall itself refuses a client only after the upgrade. */
const adviceByStatus: [RegExp, string][] = [
  [/^30[12378]/, "The address redirects, and WebSockets do not follow that; give the final one, which may need wss://"],
  [/^401/, "A proxy or gateway before farcall wants credentials; give them in `headers`, since `auth` is sent later"],
  [/^403/, "A proxy or gateway before farcall forbids the request; check its rules, and the `headers` that it wants"],
  [
    /^404/,
    "Nothing is served at that path; check it against the server's `path` option, and that the HTTP server was " +
      "given to RMIServer as `httpServer`",
  ],
  [/^407/, "The proxy wants credentials; give them to the `agent`"],
  [/^429/, "A proxy or gateway before farcall limits the rate of requests; try again later"],
  // A proxy answers with these when the server behind it is down.
  [/^50[234]/, CHECK_THE_SERVER],
  [
    /^\d/,
    "An HTTP server answered, but not farcall; give it to RMIServer as `httpServer`, or let the proxy pass WebSockets",
  ],
];

/** OpenSSL's codes for a chain that leads to no known issuer. */
const UNTRUSTED = /SELF_SIGNED|^UNABLE_TO_(GET_ISSUER|VERIFY_LEAF)/;
const CLIENT_CERTIFICATE = "if it asks for a client certificate, give one that it trusts in `tls: { cert, key }`";

/** @internal What to do about a socket of ws that did not open. */
export function adviceFor(cause: SocketError | undefined, address: string): string {
  // An agent or a check of the program's own may give a code of any type.
  const code = String(cause?.code);
  if (/SSL alert number/.test(cause?.message ?? ""))
    return `The server refused the TLS handshake; ${CLIENT_CERTIFICATE}`;
  if (code === "EPROTO") return "The server does not speak TLS there; try ws://";
  if (UNTRUSTED.test(code)) {
    return "The server's certificate is not trusted; if it is your own, give its issuer's in `tls: { ca }`";
  }
  if (code.includes("CERT")) return "The server's certificate is not valid for that address, or not at this time";
  if (code === "ECONNRESET") {
    const hint = address.startsWith("wss:") ? CLIENT_CERTIFICATE : "a server that speaks TLS needs wss://";
    return `${CHECK_THE_SERVER}; ${hint}`;
  }
  const status = /response: (\d+)/.exec(cause?.message ?? "")?.[1] ?? "";
  return adviceByStatus.find(([pattern]) => pattern.test(status))?.[1] ?? CHECK_THE_SERVER;
}

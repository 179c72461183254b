import { RMIConfigurationError, quote } from "../../base/errors.js";
import { ownRefusal } from "./refusals.js";

/** The pages that may connect: a list of origins, `"*"` for all, or a test. */
export type Origins = "*" | readonly string[] | ((origin: string) => boolean);

function parse(origin: string): URL | undefined {
  return URL.canParse(origin) ? new URL(origin) : undefined;
}

function isLoopback(origin: string): boolean {
  const url = parse(origin);
  return /^https?:$/.test(url?.protocol ?? "") && /^((.+\.)?localhost|127(\.\d+){3}|\[::1\])$/.test(url!.hostname);
}

function normalize(entry: string): string {
  if (entry === "*" || entry === "null") return entry;
  const url = parse(entry);
  if (!url?.host || url.host.includes("*")) {
    throw new RMIConfigurationError(`origins takes whole origins such as "https://example.com", not ${quote(entry)}`);
  }
  return `${url.protocol}//${url.host}`;
}

/** @internal Whether pages that are not on loopback may get in. */
export function admitsStrangers(origins: Origins | undefined): boolean {
  return origins !== undefined && (typeof origins === "function" || ![origins].flat().every(isLoopback));
}

/**
 * @internal Returns the check for a request's Origin header. Browsers let any page open a WebSocket to any server,
 * cookies and all, so the server must refuse the pages that it does not know. Other clients send no such header.
 */
export function originCheck(origins: Origins | undefined): (origin: string | undefined) => void {
  const listed =
    origins === undefined || typeof origins === "function" ? undefined : new Set([origins].flat().map(normalize));
  const test = typeof origins === "function" ? origins : isLoopback;
  return (origin) => {
    if (origin === undefined) return;
    // Only true itself admits, or an async test would admit everyone.
    const verdict: unknown = listed ? listed.has("*") || listed.has(origin) : test(origin);
    if (verdict === true) return;
    throw ownRefusal(
      new Error(`the origin ${quote(origin)} is not allowed. Add it to the server's \`origins\` option`),
    );
  };
}

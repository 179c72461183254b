import { RMIConfigurationError, quote } from "../../base/errors.js";
import { ownRefusal } from "./refusals.js";

/** The pages that may connect: a list of origins, `"*"` for all, or a function that decides. */
export type Origins = "*" | readonly string[] | ((origin: string) => boolean);

function parse(origin: string): URL | undefined {
  return URL.canParse(origin) ? new URL(origin) : undefined;
}

function isLoopback(origin: string): boolean {
  const url = parse(origin);
  return /^https?:$/.test(url?.protocol ?? "") && /^((.+\.)?localhost|127(\.\d+){3}|\[::1\])$/.test(url!.hostname);
}

/** The one spelling in which origins are compared. Returns nothing if the text is no origin. */
function canonical(origin: string): string | undefined {
  // Electron and Cordova send origins without a host, such as "file://".
  if (origin === "null" || /^(?!https?:)[a-z][\w+.-]*:\/\/$/i.test(origin)) return origin.toLowerCase();
  const url = parse(origin);
  return url?.host && !url.host.includes("*") ? `${url.protocol}//${url.host}` : undefined;
}

function checkEntry(entry: string): string {
  const origin = entry === "*" ? entry : canonical(entry);
  if (origin) return origin;
  throw new RMIConfigurationError(
    `origins takes whole origins such as "https://example.com" or "file://", not ${quote(entry)}`,
  );
}

function adviceFor(origin: string): string {
  if (!canonical(origin)) return "It cannot be listed, so give the server a function as its `origins` option";
  const advice = "Add it to the server's `origins` option";
  return origin === "null" ? `${advice} only if you use no cookies, because any site can send this origin` : advice;
}

/** @internal Whether pages that are not on loopback may connect. */
export function admitsRemotePages(origins: Origins | undefined): boolean {
  return origins !== undefined && (typeof origins === "function" || ![origins].flat().every(isLoopback));
}

/**
 * @internal Returns the check for a request's Origin header. Browsers let any page open a WebSocket to any server, with
 * the user's cookies, so the server must refuse the pages that it does not know. Other clients send no such header.
 */
export function originCheck(origins: Origins | undefined): (origin: string | undefined) => void {
  const listed =
    origins === undefined || typeof origins === "function"
      ? undefined
      : new Set<string | undefined>([origins].flat().map(checkEntry));
  const test = typeof origins === "function" ? origins : isLoopback;
  return (origin) => {
    if (origin === undefined) return;
    // Only `true` admits a page. Otherwise an async function, whose promise is truthy, would admit every page.
    const verdict: unknown = listed ? listed.has("*") || listed.has(canonical(origin)) : test(origin);
    if (verdict !== true)
      throw ownRefusal(new Error(`the origin ${quote(origin)} is not allowed. ${adviceFor(origin)}`));
  };
}

// Headers, URLSearchParams, Request and Response. Each is sent as JSON text, and its body as a stream.
import { RMITransferError, expectOfPeer } from "../../base/errors.js";
import { makeIterable } from "../../base/iteration.js";
import { isA, isObject, liveKindOf } from "../../base/kinds.js";
import { boundError } from "../../base/limits.js";
import { platformClass } from "../../base/platform.js";
import type { FetchCodec } from "../../values/classes.js";
import { isParsedUrl, urlCost } from "../../values/tokens.js";

/** Some engines search all the earlier headers for each that is added. */
const MAX_HEADERS = 1024;
/** What a host of the longest that DNS allows adds to the cost of a URL. */
const MAX_HOST_COST = 4096;

/**
 * The fields that are sent, with the defaults that are left out. No others are taken from a peer: some runtimes have
 * options that choose a proxy or a socket.
 */
const DEFAULTS = {
  url: "",
  method: "GET",
  redirect: "follow",
  credentials: "same-origin",
  cache: "default",
  mode: "cors",
  integrity: "",
  referrerPolicy: "",
  status: 200,
  statusText: "",
  redirected: false,
};

type Fields = Partial<typeof DEFAULTS>;

function fieldsOf(source: object): Fields {
  const fields: Record<string, unknown> = {};
  for (const [key, usual] of Object.entries(DEFAULTS)) {
    const field = (source as Record<string, unknown>)[key];
    // No constructor takes the mode of a page's own navigation.
    if (typeof field === typeof usual && field !== usual && field !== "navigate") fields[key] = field;
  }
  return fields;
}

function checkHeaders(headers: unknown[]): unknown[] {
  if (headers.length > MAX_HEADERS) throw boundError("The number of headers", headers.length, MAX_HEADERS);
  return headers;
}

function bodyOf(message: Request | Response): ReadableStream | null {
  const { method, status } = message as Fields;
  // A runtime may give these an empty body, but no constructor takes one.
  if (/^(GET|HEAD|20[45]|304)$/.test(`${method ?? status}`) || message.body === null) return null;
  if (message.bodyUsed) throw new RMITransferError("its body has been read already");
  if (isA(message.body, "ReadableStream")) return message.body;
  // Firefox's requests have no `body`, and node-fetch's is a Node stream.
  const source: UnderlyingDefaultSource<Uint8Array> = {
    async pull(controller) {
      controller.enqueue(new Uint8Array(await message.arrayBuffer()));
      controller.close();
    },
  };
  return new ReadableStream(source, { highWaterMark: 0 });
}

function write(value: object, tag: string): [text: string, body: unknown] {
  if (tag === "URLSearchParams") return [JSON.stringify([tag, (value as URLSearchParams).toString()]), null];
  const message = tag === "Headers" ? undefined : (value as Request | Response);
  const headers = checkHeaders([...(message?.headers ?? (value as Headers))]);
  const fields = fieldsOf(message ?? {});
  const { status = 200 } = fields;
  if ((status < 200 || status > 599) && (message as Response).type !== "error") {
    throw new RMITransferError(`a Response with the status ${status} cannot be constructed by the receiver`);
  }
  return [JSON.stringify([tag, headers, fields]), message ? bodyOf(message) : null];
}

function isHeader(pair: unknown): boolean {
  return Array.isArray(pair) && pair.every((part) => typeof part === "string");
}

function toRequest({ url = "", ...fields }: Fields, headers: HeadersInit, body: ReadableStream | null): Request {
  expectOfPeer(isParsedUrl(url), "Request");
  if (urlCost(url) > url.length + MAX_HOST_COST) throw new RMITransferError("the host of a Request is too long");
  const init = { ...fields, headers, body, duplex: "half" } as RequestInit;
  const request = new (platformClass<typeof Request>("Request"))(url, init);
  // Firefox would take the text "[object ReadableStream]" for the body.
  if (body && !request.body) throw new RMITransferError("the receiver's runtime has no Request with a streamed body");
  return request;
}

function toResponse(
  { url, redirected, ...fields }: Fields,
  headers: HeadersInit,
  body: ReadableStream | null,
): Response {
  const type = platformClass<typeof Response>("Response");
  if (fields.status === 0) return type.error();
  const response = new type(body, { ...fields, headers });
  // No constructor takes these.
  for (const [key, value] of Object.entries({ url, redirected }))
    if (value) Object.defineProperty(response, key, { value });
  return response;
}

function read(text: string, sent: unknown): object {
  const [tag, content, fields] = JSON.parse(text) as unknown[];
  if (tag === "URLSearchParams" && typeof content === "string") return new (platformClass(tag))(content);
  expectOfPeer(Array.isArray(content) && content.every(isHeader) && isObject(fields), "value");
  const headers = checkHeaders(content) as [string, string][];
  if (tag === "Headers") return new (platformClass(tag))(headers);
  expectOfPeer(sent === null || (isObject(sent) && liveKindOf(sent) === "readable"), "body");
  let body = sent as ReadableStream | null;
  // In the copy of a result that is kept for pipelined calls, the body is on its way to the caller.
  if (body?.locked)
    body = new ReadableStream({ start: (controller) => controller.error(new RMITransferError("the body is in use")) });
  expectOfPeer(tag === "Request" || tag === "Response", "value");
  const message = (tag === "Request" ? toRequest : toResponse)(fieldsOf(fields), headers, body);
  // It need not be the very stream that it was given.
  makeIterable(message.body);
  return message;
}

export const fetchCodec: FetchCodec = { write, read };

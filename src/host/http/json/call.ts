// The server's end of one plain JSON request.
import {
  RMICallForbiddenError,
  RMIConnectionRefusedError,
  RMIError,
  RMILimitError,
  RMIProtocolError,
  RMITransferError,
} from "../../../base/errors.js";
import { Charge, SOCKET } from "../../../base/ledger.js";
import type { Ending } from "../../../link/wire.js";
import type { Acceptor } from "../../admission/acceptor.js";
import type { Tenant } from "../../capacity/inbound-throttle.js";
import { ServerAccount } from "../../capacity/ledger.js";
import type { Client, ServerSettings } from "../../sessions/client.js";
import { Exchange, adjuster } from "../exchange.js";
import { CHUNK_BYTES, type HttpRequest, type HttpResponse } from "../messages.js";
import { decoderFor, isJsonType, readArguments } from "./arguments.js";
import { JsonConverter, presentValueOf, resolveToJson, type Json } from "./forms.js";
import { LocalClient, transportPair } from "./local-client.js";
import { LINES_TYPE, openApiOf } from "./openapi.js";
import { problem, problemHeaders, statusOf, toProblem } from "./problem.js";
import { JsonLines } from "./response.js";

export const OPENAPI_FILE = "openapi.json";
const JSON_TYPE = "application/json";

/** @internal The path of a request, as the part before its last slash and the part after it. */
export interface JsonTarget {
  readonly base: string;
  readonly name: string;
}

const adjustSettings = adjuster((features) => features);

const KINDS: Record<string, string> = {
  Remote: "a remote object or a function",
  Circular: "a value that contains itself",
  Stream: "a stream inside another value",
};

function cannotCarry(_value: object, kind: string): never {
  const text = `The result has ${KINDS[kind] ?? `a ${kind}`}, which JSON cannot carry. Use connect() for this method`;
  throw new RMITransferError(text, { outcome: "ran" });
}

/** The parts of a result whose values can be waited for. */
function resolvePart(part: object): Promise<unknown> | undefined {
  if (part instanceof Promise) return part;
  return part instanceof Blob ? part.arrayBuffer() : presentValueOf(part);
}

/** For a failure that comes after the method has returned. Whatever it says of another call, this one has run. */
function afterRunning(error: unknown): unknown {
  if (error instanceof RMIError) error.outcome = "ran";
  return error;
}

function decodeName(name: string): string {
  try {
    return decodeURIComponent(name);
  } catch {
    return name;
  }
}

/** Programs rely on a call's key being 32 hexadecimal digits, and the header can be any text. */
async function keyFor(header: string): Promise<string> {
  const digest = new Uint8Array(await crypto.subtle.digest("SHA-256", new TextEncoder().encode(header)), 0, 16);
  return Array.from(digest, (byte) => byte.toString(16).padStart(2, "0")).join("");
}

/** @internal */
export function serveJson<Request>(
  acceptor: Acceptor<Request>,
  request: HttpRequest<Request>,
  target: JsonTarget,
): Promise<HttpResponse> | HttpResponse {
  const { base, name } = target;
  if (name === OPENAPI_FILE && request.method === "GET") return new JsonCall(acceptor, request, target).start();
  if (name === OPENAPI_FILE || request.method !== "POST") {
    const text = `Call a method with POST ${base}/<method>. GET ${base}/${OPENAPI_FILE} lists the methods`;
    return problem(405, new RMIProtocolError(text), { allow: `${name === OPENAPI_FILE ? "GET" : "POST"}, OPTIONS` });
  }
  if (!name) return problem(404, new RMICallForbiddenError(`Put the method's name in the path: POST ${base}/<method>`));
  // A form cannot send this type, and a page of another origin must ask first.
  const type = request.header("content-type");
  const decoder = isJsonType(type) ? decoderFor(type!) : undefined;
  const isEncoded = (request.header("content-encoding") ?? "identity") !== "identity";
  if (decoder && !isEncoded) return new JsonCall(acceptor, request, target, decoder).start();
  const text = !isJsonType(type)
    ? `Send the header "Content-Type: ${JSON_TYPE}", even if the body is empty. With curl, use --json`
    : `The server cannot read that ${isEncoded ? "Content-Encoding" : "charset"}. Send the body as plain UTF-8`;
  return problem(415, new RMIProtocolError(text));
}

class JsonCall<Request> extends Exchange<Request> {
  protected readonly extraBytes = 0;
  readonly #target: JsonTarget;
  /** Absent in a request for the OpenAPI document. */
  readonly #decoder: TextDecoder | undefined;
  #local!: LocalClient;
  /** One account pays for the local client's session. The other pays for the response, which may outlast that. */
  #sessionAccount!: ServerAccount;
  #account!: ServerAccount;
  #lines: JsonLines | undefined;
  #hasStarted = false;
  #hasSessionEnded = false;

  constructor(acceptor: Acceptor<Request>, request: HttpRequest<Request>, target: JsonTarget, decoder?: TextDecoder) {
    super(acceptor, request);
    this.#target = target;
    this.#decoder = decoder;
  }

  start(): Promise<HttpResponse> {
    const [clientEnd, serverEnd] = transportPair();
    const credentials = /^bearer\s(.*)/i.exec(this.request.header("authorization") ?? "")?.[1].trim() || undefined;
    this.#local = new LocalClient(clientEnd, (ending) => this.#sessionEnded(ending));
    this.accept(serverEnd);
    this.refuseIfFails(async () => this.#local.logIn(credentials));
    return this.response;
  }

  override opened(tenant: Tenant): void {
    super.opened(tenant);
    this.#sessionAccount = new ServerAccount(tenant.account.ledger);
    this.#sessionAccount.owner = { evict: (error) => this.refuse(503, error) };
    this.#account = new ServerAccount(tenant.account.ledger);
    this.#account.owner = { evict: (error) => (this.#lines ? this.#lines.abort() : this.refuse(503, error)) };
  }

  adjust(settings: ServerSettings): ServerSettings {
    return { ...adjustSettings(settings), resolver: this.#local.prepare(settings, this.#sessionAccount) };
  }

  protected async serve({ endpoint }: Client): Promise<void> {
    const decoder = this.#decoder;
    if (!decoder) return this.inTimeSlice(() => this.#sendDocument(endpoint));
    const header = this.request.header("idempotency-key");
    const key = header ? await keyFor(header) : undefined;
    await this.#local.ready;
    // The arguments are held only in this function. The server's session has its own copy, which it pays for.
    const started = await this.inTimeSlice(() => {
      if (this.wire.closed) return undefined;
      const args = readArguments(this.body.read(), decoder, endpoint.options.limits, this.#account);
      this.releaseBody();
      if (!Array.isArray(args)) return this.refuse(503, args);
      this.#hasStarted = true;
      return this.#local.call(decodeName(this.#target.name), args, key);
    });
    await started?.result.then(
      (value) => this.#sendResult(value).catch((error: unknown) => this.#sendError(afterRunning(error))),
      (error: unknown) => this.#sendError(error, error instanceof RMILimitError && !started.isSent ? 413 : undefined),
    );
  }

  protected cancel(): void {
    this.#lines?.cancel();
    this.#send(400, {}, "");
  }

  #sendDocument({ options, session }: Client["endpoint"]): void {
    const about = { title: options.name || "farcall", version: options.version ?? "0", base: this.#target.base };
    const needsLogin = this.acceptor.options.authenticate !== undefined;
    this.#send(
      200,
      { "content-type": JSON_TYPE },
      `${JSON.stringify(openApiOf(session.root, { ...about, needsLogin }))}\n`,
    );
  }

  async #sendResult(result: unknown): Promise<void> {
    if (Symbol.asyncIterator in Object(result)) return this.#sendStream(result as AsyncIterable<unknown>);
    const line = `${JSON.stringify(await this.#toJson(result))}\n`;
    const shortage = line.length > CHUNK_BYTES && this.#account.refusal(line.length);
    if (shortage) throw shortage;
    this.#send(200, { "content-type": JSON_TYPE }, line);
  }

  async #sendError(error: unknown, status = statusOf(error)): Promise<void> {
    this.#send(status, problemHeaders(status), `${JSON.stringify(await this.#toProblem(status, error))}\n`);
  }

  /** The status has been sent before the first item, so a failure becomes the last line. */
  #sendStream(stream: AsyncIterable<unknown>): void {
    if (this.hasResponded) return;
    const items = stream[Symbol.asyncIterator]();
    let hasFailed = false;
    const nextLine = async (): Promise<string> => {
      try {
        const item = hasFailed ? undefined : await items.next();
        return !item || item.done ? "" : `${JSON.stringify(await this.#toJson(item.value))}\n`;
      } catch (cause) {
        const error = afterRunning(cause);
        hasFailed = true;
        return `${JSON.stringify({ $error: await this.#toProblem(statusOf(error), error) })}\n`;
      }
    };
    const body = this.#startLines("", nextLine);
    // A proxy such as nginx would otherwise hold the lines back until it has filled a buffer.
    const headers = { "content-type": LINES_TYPE, "x-accel-buffering": "no" };
    this.respond({ status: 200, headers, body });
  }

  /** While the session lasts, its own limits apply to a client that does not read. */
  #startLines(first: string, nextLine: () => Promise<string>): JsonLines {
    this.#lines = new JsonLines(first, nextLine, this.#account, () => this.#free());
    if (this.#hasSessionEnded) this.#lines.limitTime(this.acceptor.timeout);
    return this.#lines;
  }

  /** Sends the response, and ends the session. That releases whatever the result holds by reference. */
  #send(status: number, headers: Record<string, string>, text: string): void {
    if (this.hasResponded) return;
    if (text.length > CHUNK_BYTES) this.#startLines(text, async () => "");
    this.respond({ status, headers, body: this.#lines ?? text });
    if (this.#lines) this.#local.close();
    else this.#free();
  }

  #free(): void {
    this.releaseBody();
    this.#local.close();
    this.#sessionAccount.close();
    this.#account.close();
  }

  /** The JSON that is finished is charged for as long as other parts of the value are awaited. */
  #toJson(value: unknown): Promise<Json> {
    const charge = new Charge(this.#account);
    const hold = (bytes: number): void => {
      const shortage = this.#account.refusal(bytes - charge.bytes);
      if (shortage) throw shortage;
      charge.add(bytes - charge.bytes);
    };
    charge.holdFor(SOCKET);
    const convert = (): Promise<Json> => resolveToJson(value, this.#local.limits, resolvePart, cannotCarry, hold);
    return this.inTimeSlice(convert).finally(() => charge.release(SOCKET));
  }

  /** An error may hold what JSON cannot carry, and must be reported all the same. */
  async #toProblem(status: number, error: unknown): Promise<Json> {
    const convert = (): Json => new JsonConverter(this.#local.limits, (_, kind) => `[${kind}]`).convert(error);
    return toProblem(status, error, await this.inTimeSlice(convert).catch(() => ({})));
  }

  #sessionEnded({ error, peerReason }: Ending): void {
    this.#hasSessionEnded = true;
    this.#lines?.limitTime(this.acceptor.timeout);
    // A call that has started fails with an error of its own.
    if (this.#hasStarted || this.hasResponded) return;
    const closed = (): RMIError => new RMIConnectionRefusedError("The server closed the connection before the call");
    const refusal = error ?? Object.assign(closed(), { reason: peerReason });
    this.respond(problem(this.refusalStatus ?? this.statusOfEnd(error), refusal));
    this.#free();
  }
}

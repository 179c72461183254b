// The commands that talk to a server.
import { RMICallForbiddenError, RMIError, RMITimeoutError, isFailure, quote } from "../base/errors.js";
import type { RMIConnection } from "../connection/connection.js";
import { pipeline } from "../features/pipelining/pipeline.js";
import { isCallableName, type AnyFunction } from "../objects/contracts.js";
import { handleOf, type RemoteClass } from "../objects/references.js";
import { connect } from "../transports/connect.js";
import { httpBatch } from "../transports/http/http-batch.js";
import { request } from "../transports/requests.js";
import { readArgument, readCredentials, wholeNumber, type Options } from "./arguments.js";
import { readChain, type ChainStep } from "./chain.js";
import { Thrown } from "./failure.js";
import { resultToJson, toJson, type Json } from "./json.js";
import { fetchOpenApi, linesOf, summarizeMethod } from "./openapi.js";
import type { Terminal } from "./terminal.js";

const CONNECT_TIMEOUT = 10_000;
/** `describe` waits no longer for the OpenAPI document, because a shared server may never answer a path that it lacks. */
const DETAILS_TIMEOUT = 5000;
/** A finished command waits this many milliseconds for the server, which may still run a call that timed out. */
const LEAVE_TIMEOUT = 500;

function timeoutOf({ timeout }: Options): number | undefined {
  return timeout === undefined ? undefined : wholeNumber("timeout", timeout, 1, 2 ** 31 - 1);
}

function ask(url: string, intent: "ping" | "shutdown", options: Options): Promise<void> {
  return request(url, intent, { auth: readCredentials(), timeout: timeoutOf(options) ?? CONNECT_TIMEOUT });
}

async function open(url: string, options: Options): Promise<RMIConnection> {
  const timeout = timeoutOf(options);
  const patience = timeout ?? CONNECT_TIMEOUT;
  const signal = AbortSignal.timeout(patience);
  try {
    const auth = readCredentials();
    // The server decides how long a call may continue while it closes.
    return await connect(url, { name: "farcall", auth, timeout, signal, reconnect: false, closeTimeout: Infinity });
  } catch (error) {
    throw error === signal.reason ? new RMITimeoutError(`No answer within ${patience} ms`) : error;
  }
}

async function withConnection(
  url: string,
  options: Options,
  use: (connection: RMIConnection) => Promise<void>,
): Promise<void> {
  const connection = await open(url, options);
  try {
    await use(connection);
  } finally {
    const timer = setTimeout(() => connection.abort(), LEAVE_TIMEOUT);
    await connection.closeWait();
    clearTimeout(timer);
  }
}

function classOfRoot({ root }: RMIConnection): RemoteClass {
  const remoteClass = handleOf(root)?.remoteClass;
  if (!remoteClass) throw new RMICallForbiddenError("The server has no root object. Give it the `root` option");
  return remoteClass;
}

/** Marks what the method threw, to tell it apart from a failure of the call. */
function rethrow(error: unknown): never {
  if (isFailure(error)) throw error;
  if (error instanceof Error) throw new Thrown(error);
  throw new Thrown(typeof error === "string" ? error : JSON.stringify(toJson(error)));
}

async function print(value: unknown, terminal: Terminal): Promise<void> {
  const json = await resultToJson(value, rethrow);
  await terminal.value(value === undefined ? value : json);
}

async function printStream(
  stream: AsyncIterable<unknown>,
  connection: RMIConnection,
  terminal: Terminal,
): Promise<void> {
  const items = stream[Symbol.asyncIterator]();
  const failed = (error: unknown): never => {
    if (error instanceof RMIError && connection.state !== "open") throw error;
    rethrow(error);
  };
  for (;;) {
    const { done, value } = await items.next().catch(failed);
    if (done) return;
    await print(value, terminal);
  }
}

export async function ping([url]: string[], options: Options, terminal: Terminal): Promise<void> {
  const start = performance.now();
  await ask(url, "ping", options);
  const milliseconds = Math.round(performance.now() - start);
  await terminal.report({ milliseconds }, [`The server answered in ${milliseconds} ms`]);
}

export async function shutdown([url]: string[], options: Options, terminal: Terminal): Promise<void> {
  await ask(url, "shutdown", options);
  await terminal.report({ closing: true }, ["The server is closing"]);
}

export async function describe([url]: string[], options: Options, terminal: Terminal): Promise<void> {
  const fetchDocument = (timeout: number): Promise<Json> =>
    fetchOpenApi(url, readCredentials(), timeoutOf(options) ?? timeout);
  if (options.openapi) return terminal.value(await fetchDocument(CONNECT_TIMEOUT));
  await withConnection(url, options, async (connection) => {
    const remoteClass = classOfRoot(connection);
    const methods = remoteClass.methods.toSorted();
    // The stubs of namespaces are listed as "issues.@Issues".
    const stubs = remoteClass.stubs.filter((name) => !name.includes(".@"));
    const summary = { name: connection.peer.name, stubs, methods };
    // A socket tells only the names. The rest is in the document, which only a server with `httpJson` has.
    const document = await fetchDocument(DETAILS_TIMEOUT).catch(() => undefined);
    if (!document) return terminal.report(summary, methods);
    const signatures = methods.map((name) => [name, summarizeMethod(document, name)] as const);
    await terminal.report(
      { ...summary, signatures: Object.fromEntries(signatures) as Json },
      signatures.flatMap(([name, signature]) => linesOf(name, signature)),
    );
  });
}

/** Makes the calls of a chain on a pipeline, in one round trip. The first name is a method of the root. */
function follow(start: unknown, steps: readonly ChainStep[]): Promise<unknown> {
  const names = steps.map(({ name }, index) => (index === 0 ? [name] : name.split(".").filter(Boolean)));
  const unusable = names.flat().find((name) => !isCallableName(name));
  if (unusable) throw new RMICallForbiddenError(`No object has a method or a field ${quote(unusable)}`);
  const result = steps.reduce((earlier, { args }, index) => {
    const part = names[index].reduce((owner, name) => (owner as Record<string, unknown>)[name], earlier);
    return args ? (part as AnyFunction)(...args) : part;
  }, start);
  return Promise.resolve(result).catch(rethrow);
}

export async function call([url, method, ...words]: string[], options: Options, terminal: Terminal): Promise<void> {
  const args = words.map(readArgument);
  if (options["http-batch"]) {
    const root = httpBatch(url, { auth: readCredentials(), timeout: timeoutOf(options) });
    const result = await follow(root, readChain(method, args));
    return terminal.value(result === undefined ? result : toJson(result));
  }
  await withConnection(url, options, async (connection) => {
    const { methods } = classOfRoot(connection);
    const steps = methods.includes(method) ? [{ name: method, args }] : readChain(method, args);
    if (!methods.includes(steps[0].name)) {
      throw new RMICallForbiddenError(
        `The root has no method ${quote(steps[0].name)}. Run farcall describe to list its methods`,
      );
    }
    const result = await follow(pipeline(connection.root as object), steps);
    if (result instanceof Blob) await print(await result.arrayBuffer(), terminal);
    else if (Symbol.asyncIterator in Object(result)) await printStream(result as never, connection, terminal);
    else await print(result, terminal);
  });
}

// The commands that talk to a server.
import { RMICallForbiddenError, RMIError, RMITimeoutError, isFailure, quote } from "../base/errors.js";
import type { RMIConnection } from "../connection/connection.js";
import { isCallableName } from "../objects/contracts.js";
import { handleOf, type RemoteClass } from "../objects/references.js";
import { connect } from "../transports/connect.js";
import { httpBatch } from "../transports/http/http-batch.js";
import { request } from "../transports/requests.js";
import { readArgument, readCredentials, wholeNumber, type Options } from "./arguments.js";
import { Thrown } from "./failure.js";
import { toJson } from "./json.js";
import type { Terminal } from "./terminal.js";

const CONNECT_TIMEOUT = 10_000;
/** Milliseconds for which a command that is done waits for the server, which may be running a call that timed out. */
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
    // How long a call may go on while the server drains is for the server to say.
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

/** Tells what the method threw from a failure of the call. */
function rethrow(error: unknown): never {
  if (isFailure(error)) throw error;
  if (error instanceof Error) throw new Thrown(error);
  throw new Thrown(typeof error === "string" ? error : JSON.stringify(toJson(error)));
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
    await terminal.value(value);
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
  await withConnection(url, options, async (connection) => {
    const { stubs, methods } = classOfRoot(connection);
    const sorted = methods.toSorted();
    await terminal.report({ name: connection.peer.name, stubs: [...stubs], methods: sorted }, sorted);
  });
}

function callInBatch(url: string, method: string, args: unknown[], options: Options): Promise<unknown> {
  if (!isCallableName(method)) throw new RMICallForbiddenError(`No root has a method ${quote(method)}`);
  const settings = { auth: readCredentials(), timeout: timeoutOf(options) };
  const root = httpBatch<Record<string, (...args: unknown[]) => unknown>>(url, settings);
  return root[method](...args).catch(rethrow);
}

export async function call([url, method, ...words]: string[], options: Options, terminal: Terminal): Promise<void> {
  const args = words.map(readArgument);
  if (options["http-batch"]) return terminal.value(await callInBatch(url, method, args, options));
  await withConnection(url, options, async (connection) => {
    if (!classOfRoot(connection).methods.includes(method)) {
      throw new RMICallForbiddenError(`The root has no method ${quote(method)}. farcall describe lists those it has`);
    }
    const root = connection.root as Record<string, (...args: unknown[]) => Promise<unknown>>;
    const result = await root[method](...args).catch(rethrow);
    if (result instanceof Blob) await terminal.value(await result.arrayBuffer());
    else if (Symbol.asyncIterator in Object(result)) await printStream(result as never, connection, terminal);
    else await terminal.value(result);
  });
}

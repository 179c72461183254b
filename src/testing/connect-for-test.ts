import { RMIResourceUnavailableError, guarded, handled, ignore } from "../base/errors.js";
import { ASYNC_DISPOSE } from "../base/platform.js";
import { warnOfUnknownOptions } from "../base/unknown-options.js";
import type { RMIConnection } from "../connection/connection.js";
import type { ConnectionOptions } from "../connection/options.js";
import { Acceptor } from "../host/admission/acceptor.js";
import { ACCEPT_OPTIONS, applyProfile, type AcceptOptions, type ServedConnection } from "../host/options.js";
import { originCheck, type Origins } from "../host/admission/origins.js";
import type { Transport } from "../link/transport.js";
import type { Remote, StubProxy } from "../objects/remote-types.js";
import { connect, type ConnectOptions } from "../transports/connect.js";
import type { AnyClass } from "../values/classes.js";
import { Line } from "./line.js";
import { testRequest, type TestRequest } from "./request.js";

/** The options of an `RMIServer` or an `RMIHost`. Those that say where to listen are ignored. */
export type TestServerOptions<Request, Peer, Identity> = Omit<AcceptOptions<Request, Peer, Identity>, "root"> & {
  origins?: Origins;
  path?: string;
};

type RootFactory<Root, Peer, Identity> = (connection: ServedConnection<Peer, Identity>) => Root | Promise<Root>;

export interface TestConnection<Root> {
  readonly root: Root;
  /** The client's end. */
  readonly connection: RMIConnection<Root>;
  /** Breaks the socket, losing what is on the way. Resolves when the session has resumed. */
  readonly cut: () => Promise<void>;
  /** Kills the server, and starts one with the same options. Resolves when the client has a new session. */
  readonly restart: () => Promise<void>;
  /** Ends both sides now. Calls in flight fail. */
  readonly close: () => Promise<void>;
  [ASYNC_DISPOSE](): Promise<void>;
}

/**
 * No repeating timers, unless they are asked for. A test that moves its clock a day at once would find the peer silent
 * and prompt thousands of collections, and one that runs all timers would never end.
 */
function withoutTimers<Given extends ConnectionOptions>(options: Given): Given {
  const { heartbeat = { interval: Infinity, timeout: Infinity }, promptCollections = false } = options;
  return { ...options, heartbeat, promptCollections };
}

type Options = TestServerOptions<TestRequest, unknown, unknown> & { root?: object };

/** One life of the server. */
class TestServer {
  readonly #options: Options;
  readonly #acceptor: Acceptor<TestRequest>;
  readonly #checkOrigin: (origin: string | undefined) => void;
  #killed: Promise<void> | undefined;

  constructor(options: Options) {
    warnOfUnknownOptions(options, { ...ACCEPT_OPTIONS, origins: 0, path: 0 });
    this.#options = options;
    this.#checkOrigin = originCheck(options.origins);
    // A clock that leaps would overtake a login, which takes a few real tasks.
    const { connectionTimeout = Infinity } = options;
    this.#acceptor = new Acceptor({ ...withoutTimers(applyProfile(options)), connectionTimeout }, ignore, {
      addressOf: ({ socket }) => socket.remoteAddress,
    });
  }

  accept(transport: Transport, headers: Record<string, string> | undefined): void {
    const request = testRequest(headers, this.#options.path);
    this.#acceptor.accept(transport, request, () => this.#checkOrigin(request.headers.origin));
  }

  /** Nothing is drained, since that waits for a timer. */
  kill(): Promise<void> {
    if (this.#killed) return this.#killed;
    const acceptor = this.#acceptor;
    for (const connection of acceptor.connections) connection.abort();
    return (this.#killed = acceptor.close().then(() =>
      guarded(
        () => acceptor.options.onClose?.(),
        (error) => acceptor.report(error),
      ),
    ));
  }
}

/** Dials without the delay, which a fake clock would never let pass. */
function reconnect(connection: RMIConnection): Promise<void> {
  const back = new Promise<void>((resolve, reject) => {
    const removers: (() => void)[] = [];
    const finish = (settle: () => void): void => {
      for (const remove of removers) remove();
      settle();
    };
    removers.push(
      connection.on("state", (state) => state === "open" && finish(resolve)),
      connection.on("close", (error) =>
        finish(() => reject(error ?? new RMIResourceUnavailableError("The connection is closed"))),
      ),
    );
  });
  connection.endpoint.driver.dialNow?.();
  return handled(back);
}

/**
 * Starts a server and connects a client to it, in memory. The hooks, the limits and the codec are the real ones, and
 * nothing waits for a timer. It rejects if the server refuses the client.
 */
export function connectForTest<Root extends object, Identity, Peer, Request = TestRequest, Stub = never>(
  serverOptions: TestServerOptions<Request, Peer, Identity> & { root?: Root | RootFactory<Root, Peer, Identity> },
  clientOptions?: ConnectOptions & { stub?: AnyClass<Stub & object> },
): Promise<TestConnection<[Stub] extends [never] ? Remote<Root> : StubProxy<Stub>>>;
/** For options whose type does not say what the root is, such as `RMIServerOptions`. */
export function connectForTest<Root>(
  serverOptions: TestServerOptions<never, unknown, unknown> & { root?: object },
  clientOptions?: ConnectOptions,
): Promise<TestConnection<Remote<Root>>>;
export async function connectForTest(
  serverOptions: object,
  clientOptions: ConnectOptions = {},
): Promise<TestConnection<unknown>> {
  let server = new TestServer(serverOptions);
  let line: Line | undefined;
  const dial = async (): Promise<Transport> => {
    const { headers } = clientOptions;
    const given = typeof headers === "function" ? await headers() : headers;
    return new Line((made) => server.accept((line = made).server, given));
  };
  const connection = await connect(dial, withoutTimers(clientOptions)).catch(async (error: unknown) => {
    await server.kill();
    throw error;
  });
  const close = (): Promise<void> => {
    connection.abort();
    return server.kill();
  };
  return {
    root: connection.root,
    connection,
    cut: () => {
      line?.cut();
      return reconnect(connection);
    },
    restart: () => {
      // First, so that the client hears no goodbye.
      line?.cut();
      void server.kill();
      if (connection.state !== "closed") server = new TestServer(serverOptions);
      return reconnect(connection);
    },
    close,
    [ASYNC_DISPOSE]: close,
  };
}

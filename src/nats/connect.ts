import type { NatsConnection } from "@nats-io/transport-node";
import { checkDuration } from "../base/limits.js";
import { warnOfUnknownOptions, type OptionNames } from "../base/unknown-options.js";
import type { RMIConnection } from "../connection/connection.js";
import { dial, type DialOptions } from "../connection/dialler.js";
import type { Endpoint } from "../connection/endpoint.js";
import { allFeatures } from "../connection/features.js";
import { CONNECTION_OPTIONS } from "../connection/options.js";
import type { Transport } from "../link/transport.js";
import type { Remote, StubProxy } from "../objects/remote-types.js";
import type { Session } from "../session/session.js";
import type { AnyClass } from "../values/classes.js";
import { Broker, closedError } from "./broker.js";
import { lineSettings, type LineOptions } from "./line.js";
import { Search, type Home, type Route } from "./search.js";
import { ServiceSubjects } from "./subjects.js";

export interface NatsConnectOptions extends DialOptions, LineOptions {
  /**
   * Milliseconds for which an instance that has vanished may come back, before the client gives its session up and
   * moves to another. Keep it above the time that NATS clients take to reconnect. Default: 5,000.
   */
  failoverDelay?: number;
  /** A part of the subjects on which this client listens, for NATS's permissions to name. Default: `"default"`. */
  inbox?: string;
}

/** Makes a client's lines: to the instance that holds its session while there is one, and else to any. */
class Router {
  /** Once `connectOverNats` has resolved. */
  endpoint: Endpoint | undefined;
  readonly #route: Route;
  #latest: Search | undefined;
  #session: Session | undefined;
  #home: Home | undefined;

  constructor(route: Route) {
    this.#route = route;
  }

  nextLine(): Transport {
    this.#route.broker.checkOpen();
    const session = this.endpoint?.session;
    // A session that is new since the last attempt came of that attempt.
    if (session && session !== this.#session) {
      this.#session = session;
      this.#home = { instance: this.#latest!.instance!, holdsSession: () => !session.failure && !session.retired };
    }
    this.#latest = new Search(this.#route, this.#home?.holdsSession() ? this.#home : undefined);
    return this.#latest.line;
  }
}

/** Connects to one instance of a service, like `connect`. With `stub`, the root is an instance of it. */
export function connectOverNats<Stub extends object>(
  nats: NatsConnection,
  service: string,
  options: NatsConnectOptions & { stub: AnyClass<Stub> },
): Promise<RMIConnection<StubProxy<Stub>>>;
export function connectOverNats<Root = unknown>(
  nats: NatsConnection,
  service: string,
  options?: NatsConnectOptions,
): Promise<RMIConnection<Remote<Root>>>;
export async function connectOverNats(
  nats: NatsConnection,
  service: string,
  options: NatsConnectOptions = {},
): Promise<RMIConnection> {
  warnOfUnknownOptions(options, {
    ...CONNECTION_OPTIONS,
    auth: 0,
    signal: 0,
    waitForServer: 0,
    probeInterval: 0,
    failoverDelay: 0,
    inbox: 0,
  } satisfies OptionNames<NatsConnectOptions>);
  const broker = Broker.of(nats);
  const subjects = new ServiceSubjects(service);
  const router = new Router({
    broker,
    service,
    subjects,
    inbox: subjects.inbox(options.inbox ?? "default"),
    settings: lineSettings(options),
    failoverDelay: checkDuration("failoverDelay", options.failoverDelay ?? 5000),
  });
  const connection = await dial(() => router.nextLine(), options, allFeatures);
  const endpoint = (router.endpoint = connection.endpoint);
  // No attempt can succeed after this, and the dialling would keep the process running.
  const closed = (): void => {
    const error = closedError();
    endpoint.session.link.end({ error, retry: false });
    endpoint.finish(error);
  };
  connection.on("close", broker.watch({ closed }));
  return connection;
}

// A JSON call is made by a client inside the server's process. That client has a session like any other, so the call
// can reach only what a socket could, and its result holds only what a socket would have received.
import { ignore } from "../../../base/errors.js";
import type { Account } from "../../../base/ledger.js";
import type { Limits } from "../../../base/limits.js";
import { extended } from "../../../base/records.js";
import { soon } from "../../../base/timers.js";
import { composeChains } from "../../../calls/chains.js";
import type { SessionSettings } from "../../../calls/settings.js";
import { resolveOptions } from "../../../connection/options.js";
import { liveValuesFeature } from "../../../features/streams/index.js";
import { readHandshake, sendHello, welcomeLimits, type Greeting } from "../../../link/handshake.js";
import type { Transport, TransportEvents } from "../../../link/transport.js";
import { Wire, type Ending } from "../../../link/wire.js";
import { DefaultPolicy } from "../../../session/default-policy.js";
import { ownFlags } from "../../../session/flags.js";
import { Session } from "../../../session/session.js";
import { valueClasses, type AnyClass, type ClassResolver } from "../../../values/classes.js";
import { OneShotLink } from "../one-shot-link.js";

const features = [liveValuesFeature];
const chains = composeChains(features);
/** How long closing may take is for the server's end to say. */
const defaults = resolveOptions({ promptCollections: false, closeTimeout: Infinity }, features);
const flags = ownFlags({ options: defaults, features });

/** The stand-ins for value classes with a `write` function, and without one. Neither runs any of the program's code. */
class WrittenData {}
class Fields {}
valueClasses.set(WrittenData, { name: "", type: WrittenData, read: (data) => data, sharingThemselves: new WeakSet() });
valueClasses.set(Fields, { name: "", type: Fields, sharingThemselves: new WeakSet() });

/**
 * Returns the resolvers of the server's end and of the client's. The client reads a value class as the plain data that
 * was written, because the class's own `read` may put private fields back.
 */
function resolversFor(resolver: ClassResolver): [server: ClassResolver, client: ClassResolver] {
  const written = new Map<string, AnyClass>();
  const server: ClassResolver = {
    getClass: (name) => resolver.getClass(name),
    getName(type) {
      const name = resolver.getName(type);
      const sentAs = name ?? valueClasses.get(type)?.name;
      if (sentAs !== undefined) written.set(sentAs, type);
      return name;
    },
  };
  const client: ClassResolver = {
    getClass(name) {
      const valueClass = valueClasses.get((written.get(name) ?? resolver.getClass(name))!);
      return valueClass && (valueClass.read ? WrittenData : Fields);
    },
    getName: () => undefined,
  };
  return [server, client];
}

/**
 * Returns two joined transports. They deliver in a microtask, so a message is charged to its receiver before any other
 * request can be read. Both must be opened at once.
 */
export function transportPair(): [Transport, Transport] {
  const ends: TransportEvents[] = [];
  const transportAt = (side: number): Transport => ({
    reportsProgress: true,
    open: (events) => void (ends[side] = events),
    send: (bytes) => soon(() => ends[1 - side].message(bytes)),
    close: () => soon(() => ends.forEach((events) => events.close())),
  });
  return [transportAt(0), transportAt(1)];
}

export class LocalClient {
  /** Resolves when the server takes calls. It stays pending if the session ends before that. */
  readonly ready: Promise<void>;
  readonly #wire: Wire;
  readonly #onEnd: (ending: Ending) => void;
  #onReady!: () => void;
  #options: SessionSettings = defaults;
  #account!: Account;
  #session: Session<OneShotLink> | undefined;

  /** `onEnd` is called when the session has ended, or when the server has refused to start one. */
  constructor(transport: Transport, onEnd: (ending: Ending) => void) {
    const wire: Wire = new Wire(transport, welcomeLimits, {
      frame: (frame, budget) => this.#begin(readHandshake(wire, frame, budget).greeting),
      ended: onEnd,
    });
    this.#wire = wire;
    this.#onEnd = onEnd;
    this.ready = new Promise((resolve) => (this.#onReady = resolve));
    wire.open();
  }

  get limits(): Limits {
    return this.#options.limits;
  }

  /** The HELLO states no limits, so those of the server apply in both directions. */
  logIn(credentials: string | undefined): void {
    sendHello(this.#wire, extended(flags, { credentials }));
  }

  /** Takes the settings that the server has chosen for this session. Returns the resolver for the server's end. */
  prepare({ limits, resolver }: SessionSettings, account: Account): ClassResolver {
    const [server, client] = resolversFor(resolver);
    this.#options = { ...defaults, limits, resolver: client };
    this.#account = account;
    return server;
  }

  /** `isSent` is false if the call has failed on this side, as for arguments that exceed a limit. */
  call(method: string, args: unknown[], key: string | undefined): { result: Promise<unknown>; isSent: boolean } {
    const { outgoing, defaultScope } = this.#session!;
    const result = outgoing.call(defaultScope.rootHandle, undefined, method, args, { key })!;
    return { result, isSent: outgoing.size > 0 };
  }

  /** The signal of a call that is still running fires. */
  close(): void {
    if (this.#session) this.#session.link.end({ retry: false });
    else this.#wire.sayGoodbye({ retry: false });
  }

  #begin(welcome: Greeting): void {
    const owner = {
      options: this.#options,
      features,
      chains,
      connection: {},
      finished: true,
      report: ignore,
      sessionReady: this.#onReady,
      sessionEnded: (_: unknown, ending: Ending) => this.#onEnd(ending),
    };
    const session = (this.#session = new Session(owner, welcome, {
      resumeWindow: 0,
      createLink: (handler, settings) => new OneShotLink(handler, settings),
      createPolicy: (own) => new DefaultPolicy(own, this.#account),
    }));
    session.link.attach(this.#wire);
    if (session.peerReady) this.#onReady();
  }
}

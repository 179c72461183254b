import type { Msg, NatsConnection, Subscription } from "@nats-io/transport-node";
import { RMIIOFailureError, guarded, ignore, messageOf, quote } from "../base/errors.js";
import { KiB, handshakeLimits } from "../base/limits.js";
import { ASYNC_DISPOSE } from "../base/platform.js";
import { Acceptor } from "../host/admission/acceptor.js";
import {
  warnOfUnknownServerOptions,
  type AcceptOptions,
  type ServedConnection,
  type ServerStatistics,
} from "../host/options.js";
import { SMALL_PIECE } from "../link/wire.js";
import { defaultMemory } from "../server/surroundings.js";
import { Broker, closedError } from "./broker.js";
import { Line, lineSettings, type LineOptions, type LineSettings } from "./line.js";
import { CLOSE, FIND, FOUND, HEADER_BYTES, LEAVING, readHeader } from "./packets.js";
import { ServiceSubjects, newId } from "./subjects.js";

const QUEUE_GROUP = "farcall";

/** What the hooks get in place of an HTTP request. */
export interface NatsRequest {
  readonly service: string;
  /** The subject on which the client listens. The client chooses it, so it proves nothing. */
  readonly replyTo: string;
}

export interface NatsServiceOptions<Peer = unknown, Identity = unknown>
  extends
    Omit<AcceptOptions<NatsRequest, Peer, Identity>, "validatePingRequest" | "validateShutdownRequest">,
    LineOptions {}

/** One instance of a service; see `serveOnNats`. */
export class NatsService<Peer = unknown, Identity = unknown> {
  readonly #broker: Broker;
  readonly #service: string;
  readonly #subjects: ServiceSubjects;
  readonly #options: NatsServiceOptions;
  readonly #settings: LineSettings;
  readonly #acceptor: Acceptor<NatsRequest>;
  readonly #id = newId();
  /** By the subject of this end. */
  readonly #lines = new Map<string, Line>();
  readonly #group: Subscription;
  readonly #own: Subscription;
  readonly #stopWatching: () => void;
  #started = false;
  #denial: Error | undefined;
  #closing: Promise<void> | undefined;
  #noLinesLeft: (() => void) | undefined;

  /** @internal */
  constructor(broker: Broker, service: string, options: NatsServiceOptions) {
    warnOfUnknownServerOptions(options, { probeInterval: 0 });
    this.#broker = broker;
    this.#service = service;
    this.#options = options;
    this.#settings = lineSettings(options);
    this.#acceptor = new Acceptor(options, () => this.close(), { memory: defaultMemory() });
    const subjects = (this.#subjects = new ServiceSubjects(service));
    const denied = (error: Error): void => {
      this.#denial ??= error;
      if (this.#started) this.#acceptor.report(error);
    };
    const own = subjects.instance(this.#id, "*");
    this.#own = broker.subscribe(own, (message) => this.#receive(message), denied);
    this.#group = broker.subscribe(subjects.find, (message) => this.#answerFind(message), denied, QUEUE_GROUP);
    this.#stopWatching = broker.watch({
      service,
      lost: () => this.#dropLines(),
      closed: () => {
        this.#dropLines();
        if (!this.#closing) this.#acceptor.report(closedError());
        this.close();
      },
      denied: (subject, error) => {
        if (subjects.lineOfClient(subject) !== undefined) this.#acceptor.report(error);
      },
    });
  }

  /** Vue does not wrap an object that has a tag. Its wrapper would lack the private fields. */
  get [Symbol.toStringTag](): string {
    return "RMI";
  }

  /** A snapshot of the admitted connections, those that wait for a resume included. */
  get connections(): ServedConnection<Peer, Identity>[] {
    return this.#acceptor.connections as ServedConnection<Peer, Identity>[];
  }

  /** A snapshot of the totals. */
  get statistics(): ServerStatistics {
    return this.#acceptor.statistics;
  }

  /** Starts draining. Calls in flight may finish, for up to `closeTimeout`, and then clients move to other instances. */
  close(): void {
    this.#closing ??= this.#close();
  }

  /** Drains, and resolves when that is done. It resolves at once in the synchronous start of a call that it serves. */
  closeWait(): Promise<void> {
    this.close();
    return this.#acceptor.isServing ? Promise.resolve() : this.#closing!;
  }

  [ASYNC_DISPOSE](): Promise<void> {
    return this.closeWait();
  }

  /** @internal Resolves when the broker has accepted the subscriptions. */
  async start(): Promise<this> {
    const cause: unknown = await this.#broker.flush().then(
      () => this.#denial,
      (error: unknown) => error,
    );
    this.#started = cause === undefined;
    if (this.#started) return this;
    this.close();
    throw new RMIIOFailureError(`Cannot serve ${quote(this.#service)} on NATS: ${messageOf(cause)}`, { cause });
  }

  /** Nothing is ever published to a reply subject that is not a client's of this service. */
  #answerFind({ data, reply }: Msg): void {
    const line = this.#subjects.lineOfClient(reply);
    if (data[0] !== FIND || line === undefined) return;
    const answer = Uint8Array.of(this.#closing ? LEAVING : FOUND);
    this.#broker.publish(reply!, answer, this.#subjects.instance(this.#id, line));
  }

  #receive(message: Msg): void {
    const { subject, data } = message;
    const line = this.#lines.get(subject);
    if (line) return line.receive(data);
    const header = readHeader(data);
    if (!header) return this.#answerFind(message);
    const { reply } = message;
    const id = this.#subjects.lineOfClient(reply);
    if (id === undefined || subject !== this.#subjects.instance(this.#id, id)) return;
    const isFirst = header.position === 0 && data.length > HEADER_BYTES;
    if (isFirst) this.#accept(subject, reply!).receive(data);
    else this.#broker.publish(reply!, Uint8Array.of(CLOSE));
  }

  #accept(subject: string, replyTo: string): Line {
    const line = new Line(this.#broker, subject, this.#settings, () => {
      this.#lines.delete(subject);
      if (this.#lines.size === 0) this.#noLinesLeft?.();
    });
    this.#lines.set(subject, line);
    line.join(replyTo);
    const wire = this.#acceptor.accept(line, { service: this.#service, replyTo });
    line.maxMessageBytes = () =>
      wire.limits === handshakeLimits ? handshakeLimits.maxMessageBytes + KiB : SMALL_PIECE;
    return line;
  }

  #dropLines(): void {
    for (const line of Array.from(this.#lines.values())) line.fail(new Error("the connection to NATS is down"));
  }

  async #close(): Promise<void> {
    // Unlike unsubscribing, this still answers the clients that the broker has already sent here.
    this.#group.drain().catch(ignore);
    await this.#acceptor.close();
    // The last results may be waiting for credit.
    if (this.#lines.size > 0) await new Promise<void>((resolve) => (this.#noLinesLeft = resolve));
    this.#own.unsubscribe();
    this.#stopWatching();
    if (!this.#started) return;
    guarded(
      () => this.#options.onClose?.(),
      (error) => this.#acceptor.report(error),
    );
  }
}

/** Offers a service, as one of any number of instances that share the name. Resolves when clients can reach it. */
export async function serveOnNats<Peer = unknown, Identity = unknown>(
  nats: NatsConnection,
  service: string,
  options: NatsServiceOptions<Peer, Identity> = {},
): Promise<NatsService<Peer, Identity>> {
  return new NatsService<Peer, Identity>(Broker.of(nats), service, options).start();
}

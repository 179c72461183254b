import type { Msg } from "@nats-io/transport-node";
import { RMIConnectionRefusedError, quote } from "../base/errors.js";
import { after, type Timer } from "../base/timers.js";
import type { Broker, BrokerWatcher } from "./broker.js";
import { Line, type LineSettings } from "./line.js";
import { FIND, FOUND, LEAVING } from "./packets.js";
import { newId, type ServiceSubjects } from "./subjects.js";

/** Milliseconds before a FIND is sent again: after an answer that was no use, and after none. */
const RETRY_DELAY = 100;
const RESEND_DELAY = 1000;
/** How often a node of a cluster is asked before its "nobody" is believed: word of a new instance may be on its way. */
const CLUSTER_TRIES = 10;

/** The instance that holds a client's session. It is kept from one attempt to the next. */
export interface Home {
  readonly instance: string;
  /** False once the session has ended. */
  holdsSession(): boolean;
  /** When it was first asked in vain, by `performance.now()`. */
  missingSince?: number;
}

/** What a client's attempts have in common. */
export interface Route {
  readonly broker: Broker;
  readonly service: string;
  readonly subjects: ServiceSubjects;
  readonly inbox: string;
  readonly settings: LineSettings;
  readonly failoverDelay: number;
}

/**
 * One attempt of a client's: finds an instance, and joins a line to it. The dialler limits how long it may take.
 *
 * An instance that has died looks just like one that is still reconnecting to NATS. Going elsewhere ends the session,
 * so its home is asked for `failoverDelay` before the queue group is.
 */
export class Search implements BrokerWatcher {
  readonly line: Line;
  /** Once one is found. */
  instance: string | undefined;
  readonly #route: Route;
  readonly #id = newId();
  readonly #subject: string;
  readonly #home: Home | undefined;
  /** False once the search has turned to the queue group. */
  #asksHome: boolean;
  #asked: string | undefined;
  #misses = 0;
  #timer: Timer | undefined;

  constructor(route: Route, home: Home | undefined) {
    const { broker, settings } = (this.#route = route);
    this.#home = home;
    this.#asksHome = home !== undefined;
    this.#subject = route.inbox + this.#id;
    const subscription = broker.subscribe(
      this.#subject,
      (message) => this.#receive(message),
      (error) => this.#forbidden(error),
    );
    const stopWatching = broker.watch(this);
    this.line = new Line(broker, this.#subject, settings, () => {
      clearTimeout(this.#timer);
      stopWatching();
      subscription.unsubscribe();
    });
    // The line cannot report a failure before it is opened.
    if (broker.connected) this.#ask();
    else this.#timer = after(0, () => this.lost());
  }

  /** A resume waits for the broker, so that it follows at once and not after a backoff that has grown meanwhile. */
  lost(): void {
    if (this.instance === undefined && this.#asksHome) clearTimeout(this.#timer);
    else this.line.fail(new Error("the connection to NATS is down"));
    if (this.#home) this.#home.missingSince = undefined;
  }

  back(): void {
    if (this.instance === undefined) this.#ask();
  }

  closed(): void {
    this.line.fail(new Error("the NATS connection is closed"));
  }

  denied(subject: string, error: Error): void {
    if (subject === (this.line.peer ?? this.#asked)) this.#forbidden(error);
  }

  #forbidden(cause: Error): void {
    const text = `NATS does not let this client reach the service ${quote(this.#route.service)}: ${cause.message}`;
    this.line.fail(new RMIConnectionRefusedError(text, { cause }));
  }

  #ask(): void {
    const { broker, subjects } = this.#route;
    this.#asksHome &&= this.#home!.holdsSession();
    const home = this.#asksHome ? this.#home : undefined;
    if (home) home.missingSince ??= performance.now();
    this.#asked = home ? subjects.instance(home.instance, this.#id) : subjects.find;
    broker.publish(this.#asked, Uint8Array.of(FIND), this.#subject);
    this.#askAgain(RESEND_DELAY);
  }

  #askAgain(delay: number): void {
    clearTimeout(this.#timer);
    this.#timer = after(delay, () => {
      const since = this.#home?.missingSince;
      if (since !== undefined && performance.now() - since >= this.#route.failoverDelay) this.#asksHome = false;
      this.#ask();
    });
  }

  #receive(message: Msg): void {
    const { data } = message;
    if (this.instance !== undefined) this.line.receive(data);
    else if (data[0] === FOUND) this.#found(message.reply);
    else if (data[0] === LEAVING) {
      this.#asksHome = false;
      this.#askAgain(RETRY_DELAY);
    } else if (data.length === 0) this.#unheard();
  }

  #unheard(): void {
    const { broker, service } = this.#route;
    if (this.#asksHome || (broker.isClustered && ++this.#misses < CLUSTER_TRIES)) return this.#askAgain(RETRY_DELAY);
    const text = broker.isDeafTo(service)
      ? `Only this NATS connection offers the service ${quote(service)}, and it has noEcho. Connect through another`
      : `Nobody offers the service ${quote(service)} on NATS. Start one with serveOnNats`;
    this.line.fail(new Error(text));
  }

  #found(subject: string | undefined): void {
    this.instance = this.#route.subjects.instanceOf(subject, this.#id);
    if (this.instance === undefined) return;
    clearTimeout(this.#timer);
    if (this.#home?.instance === this.instance) this.#home.missingSince = undefined;
    this.line.join(subject!);
  }
}

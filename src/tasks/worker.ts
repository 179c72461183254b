import { setMaxListeners } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import type { Consumer, JsMsg } from "@nats-io/jetstream";
import type { NatsConnection } from "@nats-io/transport-node";
import { onAbort } from "../base/abort.js";
import { RMIIOFailureError, RMIProtocolError, guarded, ignore, messageOf, quote } from "../base/errors.js";
import { after, every, type Timer } from "../base/timers.js";
import { currentCall, type RMIConnection } from "../connection/connection.js";
import { Broker } from "../nats/broker.js";
import { connectOverNats } from "../nats/index.js";
import type { Remote } from "../objects/remote-types.js";
import type { Bucket } from "./bucket.js";
import { check } from "./configuration.js";
import { reasonOf } from "./jetstream.js";
import type { Settings } from "./options.js";
import type { TicketQueues } from "./queues.js";
import type { Task } from "./task.js";
import { readTicket, serviceOf, type Desk, type Report, type Ticket, type Verdict } from "./tickets.js";
import { TokenPool } from "./tokens.js";

type Perform = (task: Task, input: unknown, signal: AbortSignal) => Promise<unknown>;

/** The way back to one coordinator. It stays open, because results may hold references. */
interface Contact {
  readonly connection: Promise<RMIConnection<Remote<Desk>>>;
  /** Claims that it has left unanswered for a whole `ackWait`. */
  overdue: number;
}

/** A ticket is renewed this many times in each `ackWait`. */
const RENEWALS = 3;
const RETRY_DELAY = 1000;
const HEARTBEAT = 2000;
// nats.js tells these apart only in words. The first means that so many workers wait at the queue that no more may.
const QUEUE_FULL = /exceeded maxwaiting/i;
const REQUEST_LOST = /leadership change|heartbeats missed/i;

/** @internal Takes tickets while it has tokens to spare, and calls their coordinators for the input. */
export class Worker {
  readonly #nats: NatsConnection;
  readonly #queues: TicketQueues;
  readonly #bucket: Bucket;
  readonly #settings: Settings;
  /** The tokens of the tickets in hand, from before their inputs come. The runner's own pool has the last word. */
  readonly #intake: TokenPool;
  readonly #served = new Set<string>();
  readonly #contacts = new Map<string, Contact>();
  readonly #busy = new Set<Promise<void>>();
  readonly #stop = new AbortController();

  constructor(nats: NatsConnection, queues: TicketQueues, bucket: Bucket, settings: Settings) {
    this.#nats = nats;
    this.#queues = queues;
    this.#bucket = bucket;
    this.#settings = settings;
    this.#intake = new TokenPool(settings.tokens);
    // In an outage each served task sleeps on it, and Node would warn of a leak from the eleventh on.
    setMaxListeners(0, this.#stop.signal);
    void nats.closed().then(() => this.#stop.abort());
  }

  async serve(tasks: readonly Task[], perform: Perform): Promise<void> {
    const offering = this.#offer(tasks, perform);
    const caches = this.#settings.cacheBytes !== false && tasks.some(({ configuration }) => configuration.cacheable);
    if (!caches) return offering;
    // Side by side, because the stream and the bucket may each take many seconds.
    const replicating = this.#bucket.replicate(this.#stop.signal, offering);
    this.#track(replicating);
    await Promise.all([offering, replicating]);
  }

  async close(): Promise<void> {
    this.#stop.abort();
    for (const work of this.#busy) await work;
    const contacts = Array.from(this.#contacts.values());
    await Promise.all(contacts.map(({ connection }) => connection.then((open) => open.closeWait(), ignore)));
  }

  async #offer(tasks: readonly Task[], perform: Perform): Promise<void> {
    for (const task of tasks) {
      check(!this.#served.has(task.id), `This runner already serves that version of the task ${quote(task.name)}`);
      this.#served.add(task.id);
      let leave: () => void = ignore;
      try {
        // First, so that the answers from JetStream show that the broker has it, and other nodes have had time to.
        leave = this.#queues.attend(task);
        const consumer = await this.#queues.open(task, this.#stop.signal);
        if (this.#stop.signal.aborted) return leave();
        onAbort(this.#stop.signal, leave);
        this.#track(this.#pull(task, consumer, perform));
      } catch (cause) {
        leave();
        this.#served.delete(task.id);
        throw new RMIIOFailureError(`Cannot serve the task ${quote(task.name)}: ${reasonOf(cause)}`, { cause });
      }
    }
  }

  #track(work: Promise<void>): void {
    const tracked = work.catch(this.#settings.report).then(() => void this.#busy.delete(tracked));
    this.#busy.add(tracked);
  }

  async #pull(task: Task, first: Consumer, perform: Perform): Promise<void> {
    const { signal } = this.#stop;
    const count = task.configuration.computationTokens;
    const expires = Math.max(1000, this.#settings.ackWait);
    // A request dies with the queue's leader, which shows only in missed heartbeats.
    const idle_heartbeat = Math.min(expires / 2, HEARTBEAT);
    for (let consumer: Consumer | undefined = first; !signal.aborted;) {
      try {
        // Not before a token is free: until then the next ticket is better left to another worker.
        (await this.#intake.take(Math.min(count, 1), signal))();
        consumer ??= await this.#queues.open(task, signal);
        const messages = await consumer.fetch({ max_messages: 1, expires, idle_heartbeat });
        const stopListening = onAbort(signal, () => messages.stop());
        if (signal.aborted) messages.stop();
        try {
          for await (const message of messages) this.#track(this.#handle(message, task, perform));
        } finally {
          stopListening();
        }
      } catch (cause) {
        if (signal.aborted || this.#nats.isClosed() || this.#nats.isDraining()) return;
        // The broker may have lost the stream or the consumer.
        if (!QUEUE_FULL.test(messageOf(cause))) consumer = undefined;
        // If more than the request is lost, opening the queue will say so.
        if (REQUEST_LOST.test(messageOf(cause))) continue;
        if (!consumer) {
          const text = `Cannot take tickets for the task ${quote(task.name)}: ${reasonOf(cause)}`;
          this.#settings.report(new RMIIOFailureError(text, { cause }));
        }
        await sleep(RETRY_DELAY * (0.5 + Math.random()), undefined, { signal }).catch(ignore);
      }
    }
  }

  async #handle(message: JsMsg, task: Task, perform: Perform): Promise<void> {
    const { ackWait, report } = this.#settings;
    const ticket = readTicket(message.string());
    if (!ticket) {
      report(new RMIProtocolError(`Dropped a malformed ticket for the task ${quote(task.name)}`));
      return message.term();
    }
    const renewals = every(ackWait / RENEWALS, () => guarded(() => message.working(), ignore));
    const giveBack = await this.#intake.take(task.configuration.computationTokens, this.#stop.signal).catch(ignore);
    const verdict =
      giveBack && (await this.#claim(ticket, (input, signal) => perform(task, input, signal).finally(giveBack)));
    giveBack?.();
    clearInterval(renewals);
    // Any failure to answer ends in another delivery.
    guarded(
      () => (verdict === "over" ? this.#queues.acknowledge(message) : message.nak(verdict ? ackWait / RENEWALS : 0)),
      ignore,
    );
  }

  /**
   * The tickets of a coordinator that is gone, or that does not answer, are dropped, so that they hold nobody up. If
   * it lives after all, it posts them again.
   */
  #claim(ticket: Ticket, run: (input: unknown, signal: AbortSignal) => Promise<unknown>): Promise<Verdict> {
    const { ackWait, site } = this.#settings;
    // The ticket is left to a worker that can reach the coordinator.
    if (Broker.shared(this.#nats).isDeafTo(serviceOf(ticket.coordinator))) return Promise.resolve("later");
    const contact = this.#contacts.get(ticket.coordinator) ?? this.#call(ticket.coordinator);
    if (contact.overdue > 0) return Promise.resolve("over");
    return new Promise((resolve) => {
      let patience: Timer | undefined;
      let running: Promise<Report> | undefined;
      const wait = (): void => {
        // Beats, because one timer would also run out while a task blocks this process.
        let beats = 0;
        patience = every(ackWait / RENEWALS, () => {
          if (++beats !== RENEWALS + 1) return;
          contact.overdue++;
          void answer.then(() => contact.overdue--);
          resolve("over");
        });
      };
      const perform = (input: unknown): Promise<Report> => {
        clearInterval(patience);
        return (running ??= run(input, currentCall()!.signal)
          .then(
            (value) => ({ value }),
            (error: unknown) => ({ error }),
          )
          .finally(wait));
      };
      const answer = contact.connection.then(
        ({ root }) => root.claim(ticket.run, site.id, perform).catch((): Verdict => "later"),
        (): Verdict => (this.#stop.signal.aborted ? "later" : "over"),
      );
      wait();
      void answer.then(async (verdict) => {
        // An aborted task keeps its tokens until it ends.
        await running;
        clearInterval(patience);
        resolve(verdict);
      });
    });
  }

  #call(coordinator: string): Contact {
    const { connection: options, ackWait } = this.#settings;
    const dialling = connectOverNats<Desk>(this.#nats, serviceOf(coordinator), {
      ...options,
      failoverDelay: ackWait,
      signal: this.#stop.signal,
    });
    const contact = { connection: dialling, overdue: 0 };
    const forget = (): void => void this.#contacts.delete(coordinator);
    this.#contacts.set(coordinator, contact);
    const start = performance.now();
    // A cluster takes a while to say that a coordinator is gone. Its further tickets must not each wait for that.
    const failed = (): void => void after(Math.min(performance.now() - start, RETRY_DELAY), forget).unref();
    dialling.then((connection) => {
      let timer: Timer | undefined;
      connection.on("close", forget);
      // A client dials for ever, but a coordinator's name dies with it.
      connection.on("state", (state) => {
        clearTimeout(timer);
        if (state === "reconnecting") timer = after(ackWait, () => connection.close());
      });
    }, failed);
    return contact;
  }
}

import { RMIResourceUnavailableError, expectOfPeer, type RMIError } from "../errors.js";
import { MAX_STREAMS, boundError, limitError } from "../limits.js";
import { BLOB, CREDIT, ITERABLE, PROMISE, READABLE, SIGNAL, WRITABLE } from "../link/protocol.js";
import { Collector } from "../objects/collector.js";
import type { Scope } from "../objects/scope.js";
import { isCount, type Budget, type Token } from "../values/tokens.js";
import { onAbort } from "./abort.js";
import { Arrival } from "./arrival.js";
import { ArrivingBlob, BlobRoom, checkBlobBytes } from "./blobs.js";
import { Consumer } from "./consumer.js";
import type { CallContext } from "./context.js";
import { isStream } from "./live-kinds.js";
import { drainInto, produce } from "./live-sources.js";
import { RemoteIterator, toPromise, toReadable, toSignal, toWritable } from "./live-values.js";
import { Producer } from "./producer.js";

/** One end of a live value. Its id is positive on the side that sent the value, and negative on the other. */
export interface Channel {
  readonly id: number;
  readonly kind: number;
  readonly scope: Scope;
  receive(message: Token[], budget: Budget): void;
  /** Its scope or its session has ended. */
  abort(error: RMIError): void;
}

/** Ends a channel whose value was refused or collected. */
function abandon(channel: Channel): void {
  if (channel instanceof Consumer) channel.stop(true);
  else if (channel.kind === SIGNAL) (channel as Producer).end(true, undefined);
  else (channel as Producer).end(false, new RMIResourceUnavailableError("the stream was dropped without being closed"));
}

/** In a function of its own, so that its closures do not keep the signal alive. */
function linkSignal(producer: Producer, signal: AbortSignal): void {
  producer.onStop = onAbort(signal, (reason) => {
    producer.end(false, reason);
    producer.onStop!(true, undefined);
  });
}

/** The open channels of one direction. */
class Load {
  streams = 0;
  /** Promises and signals. */
  singles = 0;

  add(kind: number, change: number): void {
    if (isStream(kind)) this.streams += change;
    else this.singles += change;
  }

  check(maxReferences: number): void {
    if (this.streams > MAX_STREAMS) throw boundError("The number of open streams", this.streams, MAX_STREAMS);
    if (this.singles > maxReferences) throw limitError("maxReferences", this.singles, maxReferences);
  }
}

/** The live values of one session. */
export class Channels {
  /** Producers that have credit, and wait for the link. */
  readonly blocked = new Set<Producer>();
  /** The weight of all that consumers hold, and how far all their windows have grown. */
  unread = 0;
  grownWindows = 0;
  /** What producers have sent since the peer was last heard to take any. */
  burst = 0;
  readonly blobRoom: BlobRoom;
  readonly #context: CallContext;
  readonly #open = new Map<number, Channel>();
  /** Not kept for the default scope, which ends only with its session. */
  readonly #byScope = new WeakMap<Scope, Set<Channel>>();
  readonly #sent = new Load();
  readonly #received = new Load();
  #lastSentId = 0;
  #lastReceivedId = 0;
  /** A signal has one channel, however often it is sent. */
  readonly #signals = new WeakMap<object, Producer>();
  readonly #streamCollector = new Collector(MAX_STREAMS, abandon, () => this.#received.streams);
  readonly #signalCollector: Collector<Channel>;

  constructor(context: CallContext) {
    this.#context = context;
    this.blobRoom = new BlobRoom(context.own.limits.maxBlobBytes);
    this.#signalCollector = new Collector(context.limits.maxReferences, abandon, () => this.#sent.singles);
  }

  get size(): number {
    return this.#open.size;
  }

  /** Throws unless these values can be offered. */
  checkRoom(values: Map<object, { kind: number }>): void {
    const { maxReferences, maxBlobBytes } = this.#context.limits;
    const load = Object.assign(new Load(), this.#sent);
    let blobBytes = 0;
    values.forEach(({ kind }, value) => {
      if (this.#signals.get(value)?.stopped !== false) load.add(kind, 1);
      if (kind === BLOB) blobBytes += (value as Blob).size;
    });
    load.check(maxReferences);
    checkBlobBytes(blobBytes, maxBlobBytes);
  }

  /** Opens the channel for a value that is being sent, and returns its id. None of the program's code runs in here. */
  offer(kind: number, value: object, scope: Scope): number {
    const context = this.#context;
    const linked = this.#signals.get(value);
    if (linked?.stopped === false) return linked.id;
    const id = ++this.#lastSentId;
    if (kind === WRITABLE) {
      void drainInto(context, this.#add(new Consumer(context, id, kind, scope)), value as WritableStream);
    } else if (kind === SIGNAL) {
      const producer = this.#add(new Producer(context, id, kind, context.scopes.default));
      this.#signals.set(value, producer);
      linkSignal(producer, value as AbortSignal);
      this.#signalCollector.watch(value, producer, this.#sent.singles);
    } else void produce(context, this.#add(new Producer(context, id, kind, scope)), value);
    return id;
  }

  /** Opens the channel for a value that has arrived. If it throws a failure, the peer has been told to stop. */
  accept(kind: number, id: Token, size: Token, scope: Scope): { value: unknown; cancel?: () => void } {
    const context = this.#context;
    expectOfPeer(isCount(id) && isCount(size), "live value");
    if (kind === SIGNAL && id <= this.#lastReceivedId) {
      const linked = this.#open.get(-id);
      if (linked?.kind === SIGNAL && linked instanceof Consumer) return { value: linked.value };
      throw new RMIResourceUnavailableError("the signal is no longer linked");
    }
    expectOfPeer(id === ++this.#lastReceivedId, "live value");
    const home = kind === SIGNAL ? context.scopes.default : scope;
    const channel = this.#add(new (kind === WRITABLE ? Producer : Consumer)(context, -id, kind, home));
    const cancel = (): void => abandon(channel);
    try {
      if (home.closed) throw new RMIResourceUnavailableError("its scope is closed");
      this.#received.check(context.own.limits.maxReferences);
    } catch (error) {
      cancel();
      throw error;
    }

    const consumer = channel as Consumer;
    // Other calls may share a signal, so a refused one does not cancel it.
    if (kind === SIGNAL) return { value: (consumer.value = toSignal(consumer)) };
    if (kind === BLOB) return { value: new ArrivingBlob(consumer, size), cancel };
    if (kind === PROMISE) return { value: toPromise(consumer), cancel };
    const [value, anchor = value]: object[] =
      kind === ITERABLE
        ? [new RemoteIterator(consumer)]
        : kind === READABLE
          ? toReadable(consumer)
          : toWritable(channel as Producer);
    this.#streamCollector.watch(anchor, channel, this.#received.streams);
    return { value, cancel };
  }

  receive(message: Token[], budget: Budget): void {
    const [type, id] = message;
    expectOfPeer(typeof id === "number" && id <= this.#lastReceivedId && -id <= this.#lastSentId, "stream message");
    const channel = this.#open.get(-id);
    if (channel) return channel.receive(message, budget);
    // It crossed this side's END or STOP.
    const context = this.#context;
    if (type !== CREDIT) new Arrival(context, message, budget, context.scopes.closedScope()).discard();
  }

  remove(channel: Channel): void {
    if (this.#open.delete(channel.id)) (channel.id > 0 ? this.#sent : this.#received).add(channel.kind, -1);
    this.#byScope.get(channel.scope)?.delete(channel);
    this.blocked.delete(channel as Producer);
  }

  wakeBlocked(): void {
    this.burst = 0;
    for (const producer of this.blocked) producer.wake();
    this.blocked.clear();
  }

  /** Ends the channels of a scope, or all of them. */
  abort(error: RMIError, scope?: Scope): void {
    if (!scope) for (const collector of [this.#streamCollector, this.#signalCollector]) collector.stop();
    for (const channel of (scope ? this.#byScope.get(scope) : this.#open.values()) ?? []) channel.abort(error);
  }

  #add<C extends Channel>(channel: C): C {
    const { id, scope } = channel;
    this.#open.set(id, channel);
    if (scope.key) this.#byScope.set(scope, (this.#byScope.get(scope) ?? new Set<Channel>()).add(channel));
    (id > 0 ? this.#sent : this.#received).add(channel.kind, 1);
    return channel;
  }
}

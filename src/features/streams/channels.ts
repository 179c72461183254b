import { onAbort } from "../../base/abort.js";
import {
  RMIResourceUnavailableError,
  RMITransferError,
  expectOfPeer,
  missingFeature,
  type RMIError,
} from "../../base/errors.js";
import type { LiveKind } from "../../base/kinds.js";
import { TABLES } from "../../base/ledger.js";
import { MAX_STREAMS, boundError, limitError } from "../../base/limits.js";
import { watchables } from "../../base/stream-watchers.js";
import { UNASSIGNED, appendEntry } from "../../calls/outbound.js";
import type { Answered, EntryPlan, EntryReader, Extension, SessionContext, Thrower } from "../../calls/feature.js";
import type { Inbound } from "../../calls/served-call.js";
import {
  BLOB,
  CREDIT,
  ITERABLE,
  PROMISE,
  READABLE,
  REPEATED,
  SIGNAL,
  WRITABLE,
  entryCost,
  isStream,
} from "../../link/protocol.js";
import { Collector } from "../../objects/collector.js";
import type { Scope } from "../../objects/references.js";
import { isCount, type Budget, type Token } from "../../values/tokens.js";
import type { ValueWriter } from "../../values/writer.js";
import {
  FIRST_WINDOW,
  entryKindOf,
  type BlobSupport,
  type Channel,
  type ChannelHost,
  type Source,
  type StreamsFeature,
} from "./channel.js";
import { Consumer } from "./consumer.js";
import { Pacer } from "./pacer.js";
import { Producer } from "./producer.js";
import { RemoteIterator, toPromise, toReadable, toSignal, toWritable } from "./received.js";
import { drainInto, endUnsent, produce, protectUnsent, abortWhenStopped } from "./sources.js";

/** This is a function of its own, so that its closures do not keep the signal alive. */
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

/** The memory of an open channel, with the stream or promise at its end. */
function weighChannel(kind: number): number {
  return isStream(kind) ? 4000 : kind === SIGNAL ? 2200 : 1500;
}

function endUnused(channel: Channel): void {
  channel.endUnused();
}

/** The promises, signals, streams and blobs of one session. */
export class Channels implements ChannelHost, Extension {
  readonly pacer: Pacer;
  readonly joining = new Set<Consumer>();
  readonly paused = new Set<Consumer>();
  partsWeight = 0;
  unread = 0;
  grownWindows = 0;
  readonly blobs: BlobSupport | undefined;
  protected readonly open = new Map<number, Channel>();
  /** Not kept for the default scope, which ends only with its session. */
  readonly #byScope = new WeakMap<Scope, Set<Channel>>();
  readonly #sent = new Load();
  readonly #received = new Load();
  #lastSentId = 0;
  #lastReceivedId = 0;
  /** A signal has one channel, however often it is sent. */
  readonly #signals = new WeakMap<object, Producer>();
  readonly #streamCollector: Collector<Channel>;
  readonly #signalCollector: Collector<Channel>;

  constructor(readonly session: SessionContext) {
    this.pacer = new Pacer(session.link);
    const features: readonly StreamsFeature[] = session.owner.features;
    this.blobs = features.find((feature) => feature.openBlobs)?.openBlobs!(session);
    this.#streamCollector = new Collector(session, MAX_STREAMS, endUnused, () => this.#collectable, 1);
    this.#signalCollector = new Collector(
      session,
      session.sendLimits.maxReferences,
      endUnused,
      () => this.#sent.singles,
    );
  }

  get size(): number {
    return this.open.size;
  }

  get streams(): number {
    return this.#sent.streams + this.#received.streams;
  }

  /** The streams that a garbage collection could free. Unread items count too, because they outlast their channel. */
  get #collectable(): number {
    return Math.max(this.#received.streams, Math.ceil(this.unread / FIRST_WINDOW));
  }

  plan(writer: ValueWriter, scope: Scope, answered?: Answered): EntryPlan {
    const planned = new Map<object, { index: number; position: number; kind: number }>();
    return {
      add(value, index) {
        const earlier = planned.get(value);
        if (earlier) return appendEntry(writer, REPEATED, earlier.index);
        const kind = entryKindOf(value)!;
        if ((kind === READABLE || kind === WRITABLE) && (value as ReadableStream).locked) {
          throw new RMITransferError("cannot send a stream that is locked: it has been sent already, or is in use");
        }
        planned.set(value, { index, position: writer.tokens.length + 1, kind });
        writer.items += entryCost(kind) - entryCost(REPEATED);
        appendEntry(writer, kind, UNASSIGNED, kind === BLOB ? (value as Blob).size : 0);
      },
      check: () => this.#checkLimits(planned),
      commit: () => {
        const streams: Producer[] = [];
        const returnedBy = answered && { name: answered.name, service: answered.service };
        for (const [value, { position, kind }] of planned)
          writer.tokens[position] = this.#offer(kind, value, scope, streams, returnedBy);
        if (streams.length > 0 && answered?.controller) abortWhenStopped(answered.controller, streams);
      },
    };
  }

  accept(message: Inbound): EntryReader {
    let blobs: ReturnType<BlobSupport["accept"]> | undefined;
    return (kind, next) => {
      const id = next();
      const size = next();
      expectOfPeer(isCount(id) && isCount(size), "stream");
      if (kind === SIGNAL) return this.#acceptSignal(id);
      const channel = this.#acceptChannel(kind, id, message.scope);
      message.onDiscard(endUnused.bind(undefined, channel));
      if (kind !== ITERABLE && kind !== READABLE) (channel.origin = message.charge).growing = true;
      if (kind === BLOB) return (blobs ??= this.#needBlobs().accept(message)).add(channel, size);
      const value = kind === PROMISE ? toPromise(channel as Consumer) : this.#toStream(channel);
      watchables.set(value, channel);
      return value;
    };
  }

  receive(message: Token[], budget: Budget): void {
    const [type, id] = message;
    expectOfPeer(typeof id === "number" && id <= this.#lastReceivedId && -id <= this.#lastSentId, "stream message");
    const channel = this.open.get(-id);
    if (channel) return channel.receive(message, budget);
    // It crossed this side's END or STOP.
    if (type !== CREDIT) this.session.accept(message, budget).discard();
  }

  protect(unsent: object, kind: LiveKind): unknown {
    return protectUnsent(this.session, unsent, kind);
  }

  drop(unsent: object, kind: LiveKind): unknown {
    return endUnsent(this.session, unsent, kind);
  }

  remove(channel: Channel): void {
    if (this.open.delete(channel.id)) this.#count(channel, -1);
    this.#byScope.get(channel.scope)?.delete(channel);
    this.pacer.remove(channel);
  }

  pull(source: Source, _producer: { stopped: boolean }): Promise<IteratorResult<unknown>> {
    return source.next();
  }

  capacityFreed(): void {
    this.pacer.acknowledged();
  }

  scopeClosed(scope: Scope): void {
    const error = new RMIResourceUnavailableError("its scope is closed");
    for (const channel of this.#byScope.get(scope) ?? []) channel.abort(error);
  }

  sessionEnded(failure: RMIError): void {
    for (const collector of [this.#streamCollector, this.#signalCollector]) collector.close();
    for (const channel of this.open.values()) channel.abort(failure);
  }

  protected writeInto(consumer: Consumer, stream: WritableStream): Promise<void> {
    return drainInto(this.session, consumer, stream);
  }

  #needBlobs(): BlobSupport {
    if (!this.blobs) throw missingFeature("liveValues");
    return this.blobs;
  }

  /** Throws unless these values can be offered. */
  #checkLimits(values: Map<object, { kind: number }>): void {
    const load = Object.assign(new Load(), this.#sent);
    let blobBytes = 0;
    values.forEach(({ kind }, value) => {
      if (this.#signals.get(value)?.stopped !== false) load.add(kind, 1);
      if (kind === BLOB) this.#needBlobs().check((blobBytes += (value as Blob).size));
    });
    load.check(this.session.sendLimits.maxReferences);
  }

  /** Opens the channel for a value that is being sent, and returns its id. None of the program's code runs in here. */
  #offer(kind: number, value: object, scope: Scope, streams: Producer[], returnedBy: Thrower | undefined): number {
    const { session } = this;
    const linked = this.#signals.get(value);
    if (linked?.stopped === false) return linked.id;
    const id = ++this.#lastSentId;
    if (kind === WRITABLE) {
      const consumer = this.#add(new Consumer(this, id, kind, scope));
      watchables.set(value, consumer);
      void this.writeInto(consumer, value as WritableStream);
    } else if (kind === SIGNAL) {
      const producer = this.#add(new Producer(this, id, kind, session.defaultScope));
      this.#signals.set(value, producer);
      linkSignal(producer, value as AbortSignal);
      this.#signalCollector.watch(value, producer, this.#sent.singles);
    } else {
      const producer = this.#add(new Producer(this, id, kind, scope));
      producer.returnedBy = returnedBy;
      if (kind !== BLOB) watchables.set(value, producer);
      if (kind === ITERABLE || kind === READABLE) streams.push(producer);
      void produce(this, producer, value);
    }
    return id;
  }

  /** Opens the channel for a value that has arrived. If it throws a failure, the peer has been told to stop. */
  #acceptChannel(kind: number, id: number, scope: Scope): Producer | Consumer {
    expectOfPeer(id === ++this.#lastReceivedId, "stream");
    const channel = this.#add(new (kind === WRITABLE ? Producer : Consumer)(this, -id, kind, scope));
    try {
      if (scope.closed) throw new RMIResourceUnavailableError("its scope is closed");
      this.#received.check(this.session.limits.maxReferences);
    } catch (error) {
      channel.endUnused();
      throw error;
    }
    return channel;
  }

  /** Other calls may share a signal, so it belongs to no scope, and a call that is refused does not end it. */
  #acceptSignal(id: number): unknown {
    if (id > this.#lastReceivedId) {
      const consumer = this.#acceptChannel(SIGNAL, id, this.session.defaultScope) as Consumer;
      return (consumer.value = toSignal(consumer, this.session.account));
    }
    const linked = this.open.get(-id);
    if (linked?.kind === SIGNAL && linked instanceof Consumer) return linked.value;
    throw new RMIResourceUnavailableError("the signal is no longer linked");
  }

  #toStream(channel: Producer | Consumer): object {
    const [stream, anchor = stream]: object[] =
      channel instanceof Producer
        ? toWritable(channel)
        : channel.kind === READABLE
          ? toReadable(channel)
          : [new RemoteIterator(channel)];
    this.#streamCollector.watch(anchor, channel, this.#collectable);
    return stream;
  }

  #add<C extends Channel>(channel: C): C {
    const { id, scope } = channel;
    this.open.set(id, channel);
    if (scope.key) this.#byScope.set(scope, (this.#byScope.get(scope) ?? new Set<Channel>()).add(channel));
    this.#count(channel, 1);
    return channel;
  }

  #count({ id, kind }: Channel, change: number): void {
    (id > 0 ? this.#sent : this.#received).add(kind, change);
    if (this.#collectable === 0) this.#streamCollector.stop();
    this.session.account.charge(TABLES, change * weighChannel(kind));
  }
}

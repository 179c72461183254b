// Turns a connection's events into the records that the panel shows. It keeps no value, object or proxy of the program's.
import {
  exportsOf,
  identityOf,
  serviceOf,
  type CallObserver,
  type ConnectionEvent,
  type ObservedCall,
  type ObservedStream,
  type Observer,
  type StreamObserver,
} from "../addons.js";
import { PRESENT_VALUE } from "../base/live-protocol.js";
import type { RMIConnection } from "../common.js";
import { CallLog } from "./call-log.js";
import { CallRecord, type Origin } from "./call-record.js";
import { shorten } from "./format.js";
import { History } from "./history.js";
import { LiveFeeds, isListener } from "./live-feeds.js";
import { messageSize } from "./message-size.js";

const MAX_NAME = 120;
const MAX_UNFOLLOWED = 32;

export interface Provenance {
  readonly time: number;
  readonly origin: Origin;
}

/** Follows one call. It is a class, so that no closure can keep the call's arguments. */
class CallFollower implements CallObserver {
  readonly #recorder: Recorder;
  readonly #call: CallRecord;

  constructor(recorder: Recorder, call: CallRecord) {
    this.#recorder = recorder;
    this.#call = call;
  }

  /** A call also waits for an interceptor or a pending result, which is not the connection's doing. */
  held(): void {
    if (this.#recorder.connection.state === "reconnecting") this.#recorder.hold(this.#call);
  }

  message(tokens: readonly unknown[], isReply: boolean): void {
    const call = this.#call;
    call.receivedOrSent(isReply !== call.incoming, messageSize(tokens));
    if (!isReply) call.attempts++;
  }

  object(object: object): void {
    this.#recorder.noteObject(object, this.#call);
  }

  stream({ kind, received }: ObservedStream): StreamObserver | undefined {
    const feed = this.#call.addFeed(kind, received);
    return (
      feed && {
        item: (value) => feed.add((capture) => capture.of(value)),
        ended: (how, value) => feed.finish(how, value),
      }
    );
  }

  ended(failed: boolean, value: unknown): void {
    const call = this.#call;
    call.reply(failed, value);
    if (call.isHeld) call.heldFor = call.repliedAt! - call.startedAt;
  }
}

export class Recorder implements Observer {
  readonly startedAt = performance.now();
  readonly log = new CallLog<CallRecord>();
  readonly history = new History();
  /** By the identity of each object that has crossed the connection since the inspector started. */
  readonly provenances = new WeakMap<object, Provenance>();
  /** For each live value, the ids of the latest calls that returned it. Each store that follows it takes the oldest. */
  readonly #liveCalls = new WeakMap<object, number[]>();
  readonly #liveFeeds = new LiveFeeds(
    (source) => this.#callForLive(source),
    (object, call) => this.noteObject(object, call),
  );
  /** Whether the session waits for a socket. Its calls are queued as usual then, but go nowhere. */
  #isInterrupted = false;

  constructor(readonly connection: RMIConnection<unknown>) {
    this.history.add("plain", "Inspector opened", `The connection is ${connection.state}.`);
    for (const { identity } of exportsOf(connection)) if (isListener(identity)) this.#liveFeeds.start(identity);
  }

  call(observed: ObservedCall): CallObserver {
    const claimed = this.#liveFeeds.claim(observed);
    if (claimed) return claimed;
    const { incoming, target, method, args, oneWay } = observed;
    const service = typeof target === "function" && incoming ? target.name : serviceOf(target);
    const name = shorten(method, MAX_NAME);
    const call = new CallRecord(this.log, incoming, name, service ? shorten(service, MAX_NAME) : undefined, oneWay);
    call.args = call.preview(args, incoming, call.startedAt);
    if (!incoming && this.#isInterrupted) this.hold(call);
    return new CallFollower(this, call);
  }

  event(...event: ConnectionEvent): void {
    const [name, detail] = event;
    if (name === "message") return;
    this.log.version++;
    if (name === "live value") this.#liveFeeds.changed(detail.source, detail.previous, detail.value);
    else if (name === "import released") this.#liveFeeds.released(detail);
    else if (name === "export released") this.#forgetExport(detail.object);
    else this.history.event(...event);

    if (name === "interrupted" || name === "resumed" || name === "lost") this.#isInterrupted = name === "interrupted";
    if (name === "lost") this.#liveFeeds.finishAll("its session was lost");
    else if (name === "close") this.#liveFeeds.finishAll("closed");
    else if (name === "state" && detail === "open") this.#endHolding();
  }

  hold(call: CallRecord): void {
    if (!call.isHeld) this.history.held(call.method);
    call.isHeld = true;
  }

  noteObject(object: object, call: CallRecord): void {
    const identity = identityOf(object);
    if (!this.provenances.has(identity))
      this.provenances.set(identity, { time: performance.now(), origin: call.origin });
    if (!(PRESENT_VALUE in object)) return;
    this.#liveCalls.set(identity, [...(this.#liveCalls.get(identity) ?? []).slice(-MAX_UNFOLLOWED), call.id]);
  }

  #forgetExport(object: object): void {
    this.#liveFeeds.released(object);
    // If it is sent again, its age starts anew.
    this.provenances.delete(object);
  }

  #endHolding(): void {
    const now = performance.now();
    for (const call of this.log.calls) {
      if (!call.isHeld || call.repliedAt !== undefined) continue;
      call.isHeld = false;
      call.heldFor = now - call.startedAt;
      call.touch();
    }
  }

  /** Makes up a row if the call is from before the inspector, or has been dropped. */
  #callForLive(source: object | undefined): CallRecord {
    const id = source && this.#liveCalls.get(source)?.shift();
    const found = id === undefined ? undefined : this.log.find(id);
    if (found) return found;
    const call = new CallRecord(this.log, false, "(live value)", undefined, false);
    call.repliedAt = call.endedAt = call.startedAt;
    return call;
  }
}

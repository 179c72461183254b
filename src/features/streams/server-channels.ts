// What only a server does with streams: it reads their sources within time slices, and can wait for them while closing.
import { soon } from "../../base/timers.js";
import type { Feature } from "../../calls/feature.js";
import { Link } from "../../link/link.js";
import { CREDIT, PING, isStream } from "../../link/protocol.js";
import type { Budget, Token } from "../../values/tokens.js";
import { WILL_REOPEN, type Channel, type Source } from "./channel.js";
import { Channels } from "./channels.js";
import type { Consumer } from "./consumer.js";
import { liveValuesFeature } from "./index.js";

class ServerChannels extends Channels {
  /** The streams that the client will open again in its next session. */
  readonly #reopened = new WeakSet<Channel>();
  /** The WritableStreams that have yet to be closed. That outlasts their channels, which end with the last item. */
  #openWritables = 0;
  /** While closing: whether the end of the latest stream has reached the client, whose socket may then be closed. */
  #hasArrived: (() => boolean) | undefined;

  get busy(): boolean {
    if (!this.#drains) return false;
    if (this.#openWritables > 0 || this.#hasArrived?.() === false) return true;
    for (const channel of this.open.values()) if (isStream(channel.kind) && !this.#reopened.has(channel)) return true;
    return false;
  }

  get #drains(): boolean | undefined {
    return (this.session.owner.options as { drainStreams?: boolean }).drainStreams;
  }

  /** If the source has to wait for a time slice, it is read after an `await`, so that it runs in its own async context. */
  override pull(source: Source, producer: { stopped: boolean }): Promise<IteratorResult<unknown>> {
    const { timeSlice } = this.session.policy;
    if (!timeSlice) return source.next();
    let next: Promise<IteratorResult<unknown>> | undefined;
    let asked = false;
    let resume: (() => void) | undefined;
    const ask = (): void => {
      asked = true;
      next = source.next();
    };
    timeSlice.take(() => (resume ?? ask)());
    if (asked) return next!;
    return new Promise<void>((resolve) => (resume = resolve)).then(() => {
      if (!producer.stopped) timeSlice.spend(ask);
      return next ?? { done: true, value: undefined };
    });
  }

  override receive(message: Token[], budget: Budget): void {
    super.receive(message, budget);
    const channel = message[0] === CREDIT && message[3] === WILL_REOPEN && this.open.get(-(message[1] as number));
    if (!channel) return;
    this.#reopened.add(channel);
    this.session.checkIdle();
  }

  override remove(channel: Channel): void {
    super.remove(channel);
    if (isStream(channel.kind)) this.#streamEnded();
  }

  override capacityFreed(): void {
    super.capacityFreed();
    if (this.#hasArrived) this.session.checkIdle();
  }

  protected override async writeInto(consumer: Consumer, stream: WritableStream): Promise<void> {
    this.#openWritables++;
    await super.writeInto(consumer, stream);
    this.#openWritables--;
    this.#streamEnded();
  }

  #streamEnded(): void {
    if (!this.session.over || !this.#drains) return;
    // The stream's last message is queued after this returns.
    this.#hasArrived = () => false;
    soon(() => this.#askForAcknowledgement());
  }

  #askForAcknowledgement(): void {
    const { link } = this.session;
    // An HTTP response has no acknowledgements.
    this.#hasArrived = undefined;
    if (!(link instanceof Link)) return this.session.checkIdle();
    link.flush();
    const { sequence } = link.sender;
    this.#hasArrived = () => link.sender.acknowledged >= sequence;
    link.sendControl([PING]);
  }
}

export const serverStreamsFeature: Feature = { ...liveValuesFeature, open: (session) => new ServerChannels(session) };

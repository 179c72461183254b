// A follower's copy of a live value, for one subscription in one session.
import {
  backOff,
  callWithOptions,
  connectionOf,
  isDead,
  isSessionOver,
  isTemporaryLimit,
  limitsOf,
  notifyObservers,
} from "../addons.js";
import { currentContext, inContext } from "../base/async-context.js";
import { isThenable } from "../base/kinds.js";
import { defaultLimits, type Limits } from "../base/limits.js";
import { FOLLOWED_VALUE, isLiveValue } from "../base/live-protocol.js";
import { after } from "../base/timers.js";
import {
  RMIConfigurationError,
  RMIIOFailureError,
  RMIResourceUnavailableError,
  preEncode,
  release,
  type RMIConnection,
} from "../common.js";
import { fingerprint, reuseParts } from "./fingerprint.js";
import { expectOfChange, freeze, patch, type Growth } from "./patch.js";
import {
  FIRST_STEP,
  REPLACE,
  REVOKED,
  WINDOW,
  type Change,
  type Fingerprint,
  type Followable,
  type Subscription,
} from "./protocol.js";

/** A list whose only part is the value, which may be `undefined`. */
export type Root = readonly [value: unknown];

export interface ReplicaEvents {
  value(root: Root): void;
  /** The replica's connection has changed its state. */
  state(): void;
  error(error: unknown): void;
}

/** How often in a row a call may be refused by a temporary limit before that counts as an error. */
const MAX_REFUSALS = 5;

export class Replica {
  /** Whether it has received a value, and has not been closed. */
  #isLive = false;
  #isClosed = false;
  #isConnected = true;
  readonly #events: ReplicaEvents;
  readonly #controller = new AbortController();
  readonly #cleanUps: (() => unknown)[] = [];
  readonly #seed = Math.random().toString(36);
  #live!: Followable;
  #connection: RMIConnection | undefined;
  #limits: Limits = defaultLimits;
  #subscription: Subscription | undefined;
  #root: Root | undefined;
  #version = 0;
  /** At least the size of the value. It is measured exactly only when this passes the limits. */
  #size: Growth = { items: Infinity, bytes: 0 };
  /** The call of `follow` or `pull` that is under way, and the pushes that have overtaken its reply. */
  #request: Promise<void> | undefined;
  readonly #early: Change[] = [];
  /** The highest version that it has been told of. */
  #wanted = 0;

  /** `previous` is what an earlier replica had last. */
  constructor(previous: Root | undefined, events: ReplicaEvents) {
    this.#root = previous;
    this.#events = events;
  }

  /** Whether changes can reach it now. */
  get isCurrent(): boolean {
    return this.#isLive && this.#isConnected;
  }

  get canReread(): boolean {
    return this.isCurrent && this.#subscription !== undefined;
  }

  /** Resolves when it has the value. `kept` is the connection in whose next session this will be replaced. */
  async open(open: () => unknown, kept: RMIConnection | undefined): Promise<void> {
    let result: unknown;
    this.#connection = kept;
    const live = (await this.#paced(() => (result = open()))) as Followable;
    // A proxy that is returned without a call belongs to the program.
    if (isThenable(result)) this.#onClose(() => release(live));
    if (!isLiveValue(live)) {
      throw new RMIConfigurationError("The function passed to follow() must return a value made by live()");
    }
    if (this.#isClosed) return;
    this.#live = live;
    const connection = (this.#connection = connectionOf(live));
    if (connection) {
      this.#limits = limitsOf(connection);
      const onState = (): void => {
        this.#isConnected = connection.state === "open" && !isSessionOver(live);
        if (connection === kept || !isSessionOver(live)) this.#events.state();
        else this.#events.error(new RMIIOFailureError("The session of the live value was lost"));
      };
      this.#onClose(connection.on("state", onState));
      onState();
    }
    await this.#during(this.#subscribe());
    await this.#catchUp();
  }

  /** Resolves to whether it now has the result of a read that started after this call. */
  async reread(): Promise<boolean> {
    try {
      this.#want(await this.#call("reread", this.#subscription!));
      // Later versions must not keep this waiting.
      await this.#catchUp(this.#wanted);
      return this.#isLive;
    } catch (error) {
      this.#fail(error);
      return false;
    }
  }

  close(): void {
    this.#isLive = false;
    this.#isClosed = true;
    this.#controller.abort();
    for (const cleanUp of this.#cleanUps.splice(0)) cleanUp();
  }

  #onClose(cleanUp: () => unknown): void {
    this.#cleanUps.push(cleanUp);
    if (this.#isClosed) this.close();
  }

  /** Repeats a call that a temporary limit has refused, such as that on calls a second. */
  async #paced(call: () => unknown): Promise<unknown> {
    for (let refusals = 1; ; refusals++) {
      try {
        return await call();
      } catch (error) {
        if (!isTemporaryLimit(error) || refusals > MAX_REFUSALS) throw error;
        await new Promise<void>((resolve) => after(backOff(this.#connection, refusals), resolve));
        if (this.#isClosed) throw error;
      }
    }
  }

  /** Calls the live value. The call is cancelled when this closes. */
  #call<Name extends keyof Followable>(
    method: Name,
    ...args: Parameters<Followable[Name]>
  ): Promise<Awaited<ReturnType<Followable[Name]>>> {
    return this.#paced(() => callWithOptions(this.#live, method, args, { signal: this.#controller.signal })) as never;
  }

  async #subscribe(): Promise<void> {
    const context = currentContext();
    const receive = (message: unknown): unknown => this.#isClosed || inContext(context, () => this.#receive(message));
    const listener = Object.assign(receive, { [FOLLOWED_VALUE]: () => this.#root?.[0] });
    const [subscription, version] = await this.#call("follow", listener, this.#root !== undefined);
    // Releasing is no call, so closing many stores at once cannot use up the limits on calls.
    this.#onClose(() => (this.#connection ? release(subscription) : subscription.close()));
    this.#subscription = subscription;
    this.#want(version);
  }

  #receive(message: unknown): void {
    try {
      if (typeof message === "number") {
        // A gateway that revokes its proxy does not tell the owner.
        if (message === REVOKED || isDead(this.#live))
          throw new RMIResourceUnavailableError("The live value was revoked");
        this.#want(message);
      } else if (!this.#apply(message as Change) && this.#request && this.#early.length < WINDOW) {
        this.#early.push(message as Change);
      }
      // A request that is under way is followed by `#catchUp` anyway.
      if (!this.#request && this.#version < this.#wanted) this.#catchUp().catch((error) => this.#fail(error));
    } catch (error) {
      this.#events.error(error);
    }
  }

  #want(version: number): void {
    expectOfChange(Number.isSafeInteger(version));
    this.#wanted = Math.max(this.#wanted, version);
  }

  #during(request: Promise<void>): Promise<void> {
    return (this.#request = request.then(() => {
      this.#request = undefined;
      for (const change of this.#early.splice(0)) this.#apply(change);
    }));
  }

  async #catchUp(target?: number): Promise<void> {
    while (this.#version < (target ?? this.#wanted) && !this.#isClosed) {
      await (this.#request ?? this.#during(this.#pull()));
    }
  }

  async #pull(): Promise<void> {
    const wanted = this.#wanted;
    const previous = this.#version === 0 ? this.#root : undefined;
    const known: Fingerprint | undefined = previous && [this.#seed, fingerprint(previous[0], this.#seed)];
    this.#apply((await this.#call("pull", this.#subscription!, this.#version, known)) as Change);
    expectOfChange(this.#version >= wanted);
  }

  /** Returns false if the change is for another version than the one that it has. */
  #apply(change: Change): boolean {
    expectOfChange(Array.isArray(change));
    const from = change[0];
    const advance = change[1];
    expectOfChange(Number.isSafeInteger(from) && advance > 0);
    this.#want(from + advance);
    if ((from !== 0 && from !== this.#version) || from + advance <= this.#version) return false;

    const limits = this.#limits;
    const growth: Growth = { items: 0, bytes: 0 };
    // The steps of a value within the limits count for less than this.
    let root = patch(this.#root ?? [undefined], change, FIRST_STEP, growth, 16 * limits.maxItems) as Root;
    expectOfChange(root.length === 1);
    if (growth.hasObjects) freeze(change);
    const size = this.#size;
    if (change[FIRST_STEP] === REPLACE && change.length === FIRST_STEP + 2) {
      // One message is within the limits.
      size.items = Infinity;
      if (this.#root && growth.hasObjects) root = freeze(reuseParts(this.#root, root, this.#seed));
    } else {
      const encoded = growth.hasObjects ? preEncode(change) : undefined;
      size.items += growth.items + (encoded?.items ?? 0);
      size.bytes += growth.bytes + (encoded?.bytes.length ?? 0);
      if (size.items > limits.maxItems || size.bytes > limits.maxMessageBytes) {
        const whole = preEncode(root[0], { limits });
        this.#size = { items: whole.items, bytes: whole.bytes.length };
      }
    }
    this.#show(root, from + advance);
    return true;
  }

  #show(root: Root, version: number): void {
    if (this.#isClosed) return;
    notifyObservers(this.#connection, "live value", { source: this.#live, value: root[0], previous: this.#root?.[0] });
    this.#root = root;
    this.#version = version;
    this.#isLive = true;
    this.#events.value(root);
  }

  /** A lost session is no error, since the value is opened again in the next one. */
  #fail(error: unknown): void {
    if (!this.#isClosed && !isSessionOver(this.#live)) this.#events.error(error);
  }
}

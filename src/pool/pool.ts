import { SharedRoot, connectOptionNames, type AnyClass, type StubProxy } from "../addons.js";
import { abortReason, onAbort, throwIfAborted } from "../base/abort.js";
import { currentContext, inContext } from "../base/async-context.js";
import { guarded, ignore } from "../base/errors.js";
import { checkDuration, resolveLimits } from "../base/limits.js";
import { ASYNC_DISPOSE } from "../base/platform.js";
import { warnOfUnknownOptions, type OptionNames } from "../base/unknown-options.js";
import { RMIConfigurationError, type ConnectOptions, type Remote } from "../index.js";
import { Balancer } from "./balancer.js";
import { Discovery, type Addresses } from "./discovery.js";
import { Member, type MemberEvents, type PoolMember } from "./member.js";

export interface PoolOptions extends ConnectOptions {
  /** Milliseconds between two calls of the function that returns the addresses. Default: 5,000. */
  refreshEvery?: number;
  /** Is called with the errors that have no caller: those of each member, with its address, and those of that function. */
  onError?: (error: unknown, address?: string) => unknown;
}

export interface Pool<Root> extends AsyncDisposable {
  /** Each call goes to a healthy member with few calls in flight. The objects that it returns stay with that member. */
  readonly root: Root;
  /** One for each address. */
  readonly members: readonly PoolMember<Root>[];
  /** Starts closing every member. Calls in flight may finish, for up to `closeTimeout`. */
  readonly close: () => void;
  readonly closeWait: () => Promise<void>;
}

/** A replica comes back sooner than a user's network does, and the calls in flight at a dead one should fail soon. */
const RECONNECT = { resumeWindow: 3000, maxDelay: 1000 };

/** The least milliseconds between two lookups: after a member has gone down, and while no member is healthy. */
const LOOKUP_AFTER_LOSS = 250;
const LOOKUP_WHILE_DOWN = 1000;

interface Starter {
  resolve(): void;
  reject(error: unknown): void;
}

/** The members of a pool, as addresses come and go. */
class Members {
  /** It includes those that are leaving. */
  members: Member[] = [];
  isClosed = false;
  lastError: unknown;
  shared: SharedRoot | undefined;
  readonly #options: PoolOptions;
  readonly #memberOptions: ConnectOptions;
  readonly #discovery: Discovery;
  readonly #balancer: Balancer;
  readonly #events: MemberEvents = {
    changed: (member) => this.#changed(member),
    failed: (error, member) => this.#failed(error, member),
    unused: (member) => {
      this.members = this.members.filter((other) => other !== member);
      this.#closeMember(member);
    },
  };
  /** Lookups and logins belong to the whole pool, even if the call of one user has started them. */
  readonly #context = currentContext();
  #listed = new Set<string>();
  readonly #closing = new Set<Promise<void>>();
  /** Until the first member is healthy. */
  #starter: Starter | undefined;

  constructor(addresses: Addresses, options: PoolOptions) {
    warnOfUnknownOptions(options, {
      ...connectOptionNames(),
      refreshEvery: 0,
      onError: 0,
    } satisfies OptionNames<PoolOptions>);
    const { refreshEvery = 5000, onError: _, reconnect, ...rest } = options;
    const holdCalls = checkDuration("reconnect.holdCalls", (reconnect || undefined)?.holdCalls ?? 0);
    const chosen = Object.entries(reconnect || {}).filter(([, value]) => value !== undefined);
    this.#options = options;
    // A call waits in the pool for any member, and not in a member for that one.
    const own = { ...RECONNECT, ...Object.fromEntries(chosen), holdCalls: 0 };
    this.#memberOptions = { ...rest, reconnect: reconnect !== false && own };
    this.#balancer = new Balancer(this, { ...resolveLimits(options.limits), holdCalls });
    this.#discovery = new Discovery(addresses, checkDuration("refreshEvery", refreshEvery, 1), {
      found: (list) => this.#update(list),
      failed: (error) => this.#failed(error),
    });
  }

  get isUp(): boolean {
    return this.members.some(({ healthy }) => healthy);
  }

  start(): Promise<void> {
    return new Promise((resolve, reject) => {
      this.#starter = { resolve, reject };
      this.#discovery.start();
    });
  }

  hurry(): void {
    inContext(this.#context, () => {
      this.#discovery.hurry(LOOKUP_AFTER_LOSS);
      for (const member of this.members) if (!member.healthy && !member.isLeaving) member.hurry();
    });
  }

  /** Before the pool has started, `reason` is what `connectPool` rejects with. */
  async close(reason?: unknown): Promise<void> {
    this.#starter?.reject(reason);
    this.#starter = undefined;
    this.isClosed = true;
    this.#discovery.stop();
    for (const member of this.members) this.#closeMember(member);
    this.#balancer.sendHeld();
    this.shared?.close();
    await Promise.all(this.#closing);
  }

  #update(list: string[]): void {
    const known = new Set(this.members.map(({ address }) => address));
    const added = list.filter((address) => !known.has(address));
    this.#listed = new Set(list);
    this.members = this.members.concat(added.map((address) => new Member(address, this.#memberOptions, this.#events)));
    for (const member of this.members) if (this.#listed.has(member.address)) member.stay();
    this.#removeUnlisted();
  }

  /** A healthy member that is no longer listed stays until a listed one can take its calls. */
  #removeUnlisted(): void {
    const isListed = ({ address }: Member): boolean => this.#listed.has(address);
    const isCovered = this.members.some((member) => member.healthy && isListed(member));
    for (const member of this.members) if (!isListed(member) && (isCovered || !member.healthy)) member.leave();
  }

  #closeMember(member: Member): void {
    const closed = member.close().finally(() => this.#closing.delete(closed));
    this.#closing.add(closed);
  }

  #changed(member: Member): void {
    if (member.healthy) this.#adopt(member);
    // In a rolling restart, the replica that restarted before this one is probably back.
    else this.hurry();
    this.#removeUnlisted();
    if (!this.isUp) return;
    this.#balancer.moveStuckCalls();
    this.#balancer.sendHeld();
  }

  #adopt(member: Member): void {
    const connection = member.connection!;
    this.shared ??= new SharedRoot(
      connection,
      (call) => this.#balancer.send(call),
      (error) => this.#report(error),
      () => this.isUp,
    );
    this.shared.adopt(
      connection,
      this.members.flatMap((other) => other.connection ?? []),
    );
    this.#starter?.resolve();
    this.#starter = undefined;
  }

  /** Without a member, it is the lookup of the addresses that has failed. */
  #failed(error: unknown, member?: Member): void {
    this.lastError = error;
    if (!this.isUp) this.#discovery.hurry(LOOKUP_WHILE_DOWN);
    const haveAllFailed = this.members.every(({ hasFailed }) => hasFailed);
    // Waiting cannot mend a wrong option.
    const isHopeless = member !== undefined && error instanceof RMIConfigurationError;
    if (this.#starter && haveAllFailed && (!this.#options.waitForServer || isHopeless)) void this.close(error);
    else this.#report(error, member?.address);
  }

  #report(error: unknown, address?: string): void {
    guarded(() => this.#options.onError?.(error, address), ignore);
  }
}

/**
 * Connects to every replica of a service, and resolves when one of them is ready for calls. It rejects if none can be
 * reached, unless `waitForServer` is set.
 */
export function connectPool<Stub extends object>(
  addresses: Addresses,
  options: PoolOptions & { stub: AnyClass<Stub> },
): Promise<Pool<StubProxy<Stub>>>;
export function connectPool<Root = unknown>(addresses: Addresses, options?: PoolOptions): Promise<Pool<Remote<Root>>>;
export async function connectPool(addresses: Addresses, options: PoolOptions = {}): Promise<Pool<unknown>> {
  const { signal } = options;
  throwIfAborted(signal);
  const pool = new Members(addresses, options);
  const stopListening = signal && onAbort(signal, () => void pool.close(abortReason(signal)));
  await pool.start().finally(stopListening);
  const closeWait = (): Promise<void> => pool.close();
  return {
    root: pool.shared!.proxy,
    get members() {
      return pool.members.filter(({ isLeaving }) => !isLeaving);
    },
    close: () => void closeWait(),
    closeWait,
    [ASYNC_DISPOSE]: closeWait,
  };
}

// Keeps a live value open through sessions and errors, and tells listeners of its state.
import { backOff, reportError } from "../addons.js";
import { onAbort } from "../base/abort.js";
import { currentContext, inContext } from "../base/async-context.js";
import { guarded, ignore } from "../base/errors.js";
import { after, soon, type Timer } from "../base/timers.js";
import { warnOfUnknownOptions, type OptionNames } from "../base/unknown-options.js";
import {
  RMICallForbiddenError,
  RMIIOFailureError,
  RMIResourceUnavailableError,
  RMIValidationError,
  keep,
  type RMIConnection,
} from "../common.js";
import { Mutations } from "./mutations.js";
import { Replica } from "./replica.js";

export interface LiveState<T> {
  /** The latest snapshot, with the updates of pending mutations. Do not change it. */
  readonly value: T | undefined;
  /** Why the value is not being followed, if it is because of an error. */
  readonly error: unknown;
  /** True until there is a value or an error. */
  readonly loading: boolean;
  /** Whether there is a value that may be out of date, because of a lost connection or an error. */
  readonly stale: boolean;
  /** Whether a mutation is under way. */
  readonly pending: boolean;
}

export interface FollowOptions {
  /** Whether to open the value again after an error. `attempt` counts from 1. Default: true. */
  retry?: boolean | ((error: unknown, attempt: number) => boolean);
  /** Aborting closes the store. */
  signal?: AbortSignal;
}

/** @internal */
export const LOADING: LiveState<never> = {
  value: undefined,
  error: undefined,
  loading: true,
  stale: false,
  pending: false,
};

/** Whether the error means that this follower may not have the value. */
function isDenial(error: unknown): boolean {
  const isRevoked = error instanceof RMIResourceUnavailableError && error.message.includes("revoked");
  return isRevoked || error instanceof RMICallForbiddenError || error instanceof RMIValidationError;
}

/** @internal */
export class Store {
  state: LiveState<unknown> = LOADING;
  readonly #connection: RMIConnection | undefined;
  readonly #open: () => unknown;
  readonly #options: FollowOptions;
  readonly #listeners = new Set<(state: LiveState<unknown>) => void>();
  readonly #mutations = new Mutations({
    isDown: () => this.#ended || this.#failure !== undefined,
    canReread: () => this.#replica?.canReread === true,
    reread: () => this.#replica!.reread(),
    changed: () => this.#emit(),
  });
  /** What delivers an error or a change may be running for another user. */
  readonly #context = currentContext();
  #replica: Replica | undefined;
  /** Ends the present call of `keep`. */
  #controller: AbortController | undefined;
  #failure: { error: unknown } | undefined;
  /** The errors since the last value. */
  #attempts = 0;
  #retryTimer: Timer | undefined;
  #ended = false;
  #cleanUps: ((() => void) | undefined)[] = [];

  constructor(connection: RMIConnection | undefined, open: () => unknown, options: FollowOptions = {}) {
    warnOfUnknownOptions(options, { retry: 0, signal: 0 } satisfies OptionNames<FollowOptions>);
    this.#connection = connection;
    this.#open = open;
    this.#options = options;
  }

  readonly subscribe = (listener: (state: LiveState<unknown>) => void): (() => void) => {
    // Each subscription has its own function, so that one listener can be subscribed twice.
    const entry = (state: LiveState<unknown>): void => listener(state);
    listener(this.state);
    this.#listeners.add(entry);
    return () => void this.#listeners.delete(entry);
  };

  readonly mutate = <Result>(call: () => Result, update?: (value: unknown) => unknown): Promise<Awaited<Result>> =>
    this.#mutations.add(call, update);

  readonly close = (): void => {
    this.#listeners.clear();
    this.#end();
  };

  start(): void {
    const { signal } = this.#options;
    if (signal?.aborted || this.#ended) return this.close();
    const closed = (cause: unknown): void => {
      this.#failure = { error: cause ?? new RMIResourceUnavailableError("The connection is closed") };
      this.#end();
    };
    this.#cleanUps = [signal && onAbort(signal, this.close), this.#connection?.on("close", closed)];
    if (this.#ended) this.#end();
    else this.#keepOpen();
  }

  #keepOpen(): void {
    const connection = this.#connection;
    const { signal } = (this.#controller = new AbortController());
    const fail = (error: unknown): void => {
      if (!signal.aborted) this.#fail(error);
    };
    const advance = (): void => this.#mutations.advance();
    const run = async (): Promise<() => void> => {
      this.#replica?.close();
      const replica = (this.#replica = new Replica(this.#mutations.latest, {
        value: (root) => {
          this.#failure = undefined;
          this.#attempts = 0;
          this.#mutations.receive(root);
          advance();
        },
        state: advance,
        error: fail,
      }));
      this.#emit();
      await replica.open(this.#open, connection);
      advance();
      // When the result is a function, `keep` goes on until its signal fires.
      return ignore;
    };
    (connection ? keep(connection, run, { signal, onError: fail }) : run()).catch(fail);
  }

  #fail(error: unknown): void {
    const { retry = true } = this.#options;
    const attempt = ++this.#attempts;
    let goesOn = false;
    this.#failure = { error };
    if (isDenial(error)) this.#mutations.receive(undefined);
    else {
      // A lost session is always made up for, as `keep` does.
      const decide = (): unknown =>
        (goesOn = error instanceof RMIIOFailureError || (typeof retry === "function" ? retry(error, attempt) : retry));
      guarded(decide, this.#report);
    }
    if (!goesOn || this.#ended) return this.#end();
    this.#stop();
    this.#retryTimer = after(backOff(this.#connection, attempt), () =>
      inContext(this.#context, () => this.#keepOpen()),
    );
    this.#mutations.advance();
  }

  #stop(): void {
    clearTimeout(this.#retryTimer);
    this.#controller?.abort();
    this.#replica?.close();
  }

  #end(): void {
    this.#ended = true;
    this.#stop();
    for (const cleanUp of this.#cleanUps) cleanUp?.();
    this.#mutations.advance();
  }

  #emit(): void {
    const { shown, pending } = this.#mutations;
    const state: LiveState<unknown> = {
      value: shown?.[0],
      error: this.#failure?.error,
      loading: !shown && !this.#failure && !this.#ended,
      stale: shown !== undefined && !this.#replica?.isCurrent,
      pending,
    };
    const earlier = this.state;
    const isSame =
      Object.is(state.value, earlier.value) &&
      state.error === earlier.error &&
      state.loading === earlier.loading &&
      state.stale === earlier.stale &&
      pending === earlier.pending;
    if (isSame) return;
    this.state = state;
    for (const listener of Array.from(this.#listeners)) {
      // A listener that has changed the state again has had the others told of that.
      if (this.state === state && this.#listeners.has(listener))
        guarded(() => inContext(this.#context, () => listener(state)), this.#report);
    }
  }

  /** Without a connection, the error is left unhandled, as that of an event listener is. */
  readonly #report = (error: unknown): void => {
    if (this.#connection) return reportError(this.#connection, error);
    soon(() => {
      throw error;
    });
  };
}

import type { RMIError } from "../errors.js";
import type { Limits } from "../limits.js";
import type { Link } from "../link/link.js";
import type { ExportTable } from "../objects/exports.js";
import type { Scope, ScopeHost, ScopeTable } from "../objects/scope.js";
import type { AnyClass } from "../values/classes.js";
import type { ReadContext } from "../values/reader.js";
import type { WriteContext } from "../values/writer.js";
import type { Answers } from "./answers.js";
import type { Channels } from "./channels.js";
import type { Interceptor } from "./interceptors.js";
import type { Outgoing } from "./outgoing.js";

/** What outlasts a session, as its calls see it. */
export interface CallOwner {
  /** The RMIConnection that calls and interceptors are told of. */
  readonly connection: object;
  readonly outgoingInterceptors: readonly Interceptor<object>[] | undefined;
  readonly incomingInterceptors: readonly Interceptor<object>[] | undefined;
  readonly options: {
    readonly timeout?: number;
    readonly constructible?: readonly AnyClass[] | Readonly<Record<string, AnyClass>>;
    readonly mapError?: (error: unknown) => unknown;
  };
  variable(name: unknown): unknown;
}

/** The session, as its calls see it. `limits` are those to send within. */
export interface CallContext extends WriteContext, ScopeHost {
  readonly owner: CallOwner;
  readonly link: Link;
  /** For reading what arrives, with this side's own limits. */
  readonly own: ReadContext & { readonly limits: Limits };
  readonly exports: ExportTable;
  readonly scopes: ScopeTable;
  readonly channels: Channels;
  readonly answers: Answers;
  readonly outgoing: Outgoing;
  readonly root: object | undefined;
  readonly failure: RMIError | undefined;
  /** Whether the server has finished setting the connection up. Until then, its root is out of reach. */
  readonly servesRoot: boolean;
  readonly closing: boolean;
  /** Whether the peer keeps results for pipelined calls. */
  readonly peerPipelines: boolean;
  /** The proxy of the peer's root. */
  rootIn(scope: Scope): object | undefined;
  /** Why no new call may start, if so. */
  refusal(isRoot: boolean): RMIError | undefined;
  /** A call has ended while the session is closing. */
  checkDrained(): void;
  /** For an error that has no caller to go to. */
  report(error: unknown): void;
}

/** What `mapError` makes of an application error. If it throws, the original must still not get out. */
export function mapError(context: CallContext, error: unknown): unknown {
  const map = context.owner.options.mapError;
  try {
    return map ? (map(error) ?? error) : error;
  } catch (fault) {
    context.report(fault);
    return new Error("mapError threw");
  }
}

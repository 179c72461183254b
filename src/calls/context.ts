import type { RMIError } from "../base/errors.js";
import type { Link } from "../link/link.js";
import type { Description } from "../objects/contracts.js";
import type { ExportTable } from "../objects/exports.js";
import type { ImportTable } from "../objects/imports.js";
import type { Call, Scope, ScopeHost } from "../objects/references.js";
import type { ReadContext } from "../values/reader.js";
import type { ValueWriter, WriteContext } from "../values/writer.js";
import type { Interceptor } from "./interceptors.js";
import type { Observer, RoomName, Rooms, SessionPort } from "./seams.js";
import type { ErrorPolicy, Supervisor } from "./supervisor.js";

/** What `onCallError` is told beside the error. */
export interface FailedCall<Connection> {
  readonly connection: Connection;
  /** The method's name, or one in brackets such as `"(stream)"`. */
  readonly method: string;
  /** The `id` of the bare error that the peer got in its place, if it was masked. */
  readonly errorId: string | undefined;
}

export interface CallSettings {
  readonly timeout?: number;
  readonly asyncContext?: boolean;
  readonly mapError?: (error: unknown) => unknown;
  readonly onCallError?: (error: unknown, call: FailedCall<never>) => unknown;
  readonly errorPolicy?: ErrorPolicy;
  readonly outgoingInterceptors: readonly Interceptor<object>[] | undefined;
  readonly incomingInterceptors: readonly Interceptor<object>[] | undefined;
  readonly features: { readonly pipelining?: unknown };
}

/** One sending of a call that may go on in another session. */
export interface Attempt {
  /** The call is queued, as the `count` values from `start` on. Returns whether it could be sent again. */
  sent(writer: ValueWriter, start: number, count: number, argumentCount: number, hasMetadata: boolean): boolean;
  /** The library is about to fail it. A promise takes the failure's place. */
  rescue(failure: RMIError): Promise<unknown> | undefined;
}

/** What outlasts a session, as its calls see it. */
export interface CallOwner {
  /** The RMIConnection that calls and interceptors are told of. */
  readonly connection: object;
  readonly observer: Observer | undefined;
  readonly options: CallSettings;
  /** Present once calls may wait for a later session. All of them then go through it. */
  readonly holder: { send: Call } | undefined;
  /** Whether it was made without that feature, so that an idempotent call must fail. */
  readonly lacksHeldCalls?: boolean;
  /** Makes the holder, if there can be a later session. */
  holdCalls(): void;
}

/** The session, as the core of its calls sees it. Features get only the ports of seams.ts. */
export interface CallContext extends SessionPort, WriteContext, ReadContext, ScopeHost {
  readonly owner: CallOwner;
  readonly supervisor?: Supervisor | undefined;
  readonly link: Link;
  readonly exports: ExportTable;
  readonly imports: ImportTable;
  readonly root: object | undefined;
  readonly rootDescription: Description | undefined;
  readonly rootRevoked: boolean;
  readonly failure: RMIError | undefined;
  /** Whether the server has finished setting the connection up. Until then, its root is out of reach. */
  readonly servesRoot: boolean;
  /** Whether the peer keeps results for pipelined calls. */
  readonly peerPipelines: boolean;
  readonly peerKeeps: boolean;
  /** Present while the session is closing. */
  readonly closing: { callEnded(): void } | undefined;
  room<Name extends RoomName>(name: Name): Rooms[Name];
  /** The proxy of the peer's root. */
  rootIn(scope: Scope): object | undefined;
  /** Why no new call may start, if so. */
  refusal(isRoot: boolean, oneWay: boolean | undefined): RMIError | undefined;
}

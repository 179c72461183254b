import type { RMIError } from "../base/errors.js";
import type { Link } from "../link/link.js";
import type { Description } from "../objects/contracts.js";
import type { ExportTable } from "../objects/exports.js";
import type { ImportTable } from "../objects/imports.js";
import type { Scope, ScopeHost } from "../objects/references.js";
import type { ReadContext } from "../values/reader.js";
import type { WriteContext } from "../values/writer.js";
import type { Interceptor } from "./interceptors.js";
import type { Observer, RoomName, Rooms, SessionPort } from "./seams.js";

/** What outlasts a session, as its calls see it. */
export interface CallOwner {
  /** The RMIConnection that calls and interceptors are told of. */
  readonly connection: object;
  readonly observer: Observer | undefined;
  readonly options: {
    readonly timeout?: number;
    readonly outgoingInterceptors: readonly Interceptor<object>[] | undefined;
    readonly incomingInterceptors: readonly Interceptor<object>[] | undefined;
    readonly features: { readonly pipelining?: unknown };
  };
}

/** The session, as the core of its calls sees it. Features get only the ports of seams.ts. */
export interface CallContext extends SessionPort, WriteContext, ReadContext, ScopeHost {
  readonly owner: CallOwner;
  readonly link: Link;
  readonly exports: ExportTable;
  readonly imports: ImportTable;
  readonly root: object | undefined;
  readonly rootDescription: Description | undefined;
  readonly failure: RMIError | undefined;
  /** Whether the server has finished setting the connection up. Until then, its root is out of reach. */
  readonly servesRoot: boolean;
  /** Whether the peer keeps results for pipelined calls. */
  readonly peerPipelines: boolean;
  /** Present while the session is closing. */
  readonly closing: { callEnded(): void } | undefined;
  room<Name extends RoomName>(name: Name): Rooms[Name];
  /** The proxy of the peer's root. */
  rootIn(scope: Scope): object | undefined;
  /** Why no new call may start, if so. */
  refusal(isRoot: boolean): RMIError | undefined;
}

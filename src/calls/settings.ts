import type { Limits } from "../base/limits.js";
import type { Heartbeat } from "../link/link.js";
import type { AnyClass, ClassResolver } from "../values/classes.js";

/** What `onCallError` is called with, beside the error. */
export interface FailedCall<Connection> {
  readonly connection: Connection;
  /** The method's name, or one in brackets such as `"(function)"`. A stream has the method that returned it. */
  readonly method: string;
  /** The name of the target's stub class, or else of its class, if that is known. */
  readonly service?: string | undefined;
  /** The `id` of the bare error that the peer got in its place, if it was masked. */
  readonly errorId: string | undefined;
}

/** The options that a session follows, checked and with their defaults filled in. */
export interface SessionSettings {
  readonly stub?: AnyClass<object>;
  readonly resolver: ClassResolver;
  readonly autoRemote?: boolean;
  readonly exposeStacks?: boolean;
  readonly allowRegExp?: boolean;
  readonly timeout?: number;
  readonly closeTimeout: number;
  readonly limits: Limits;
  readonly heartbeat: Heartbeat;
  readonly promptCollections?: boolean;
  readonly mapError?: (error: unknown) => unknown;
  readonly onCallError?: (error: unknown, call: FailedCall<never>) => unknown;
  /** Only a server has one. */
  readonly profile?: string;
}

import type { Limits } from "../base/limits.js";
import type { Interceptor } from "../calls/interceptors.js";
import type { Constructible, RoomFeature, RoomName } from "../calls/seams.js";
import type { Heartbeat } from "../link/link.js";
import type { AnyClass, ClassResolver } from "../values/classes.js";

export type RoomFeatures = { readonly [Name in RoomName]?: RoomFeature<Name> };

/** The options that a session goes by, checked and with their defaults filled in. */
export interface SessionSettings {
  readonly stub?: AnyClass<object>;
  readonly resolver: ClassResolver;
  readonly autoRemote?: boolean;
  readonly exposeStacks?: boolean;
  readonly constructible?: Constructible;
  readonly timeout?: number;
  readonly closeTimeout: number;
  readonly limits: Limits;
  readonly heartbeat: Heartbeat;
  readonly mapError?: (error: unknown) => unknown;
  readonly outgoingInterceptors: readonly Interceptor<object>[] | undefined;
  readonly incomingInterceptors: readonly Interceptor<object>[] | undefined;
  readonly features: RoomFeatures;
}

import type { Limits } from "../base/limits.js";
import type { CallSettings } from "../calls/context.js";
import type { Constructible, RoomFeature, RoomName } from "../calls/seams.js";
import type { Heartbeat } from "../link/link.js";
import type { AnyClass, ClassResolver } from "../values/classes.js";

export type RoomFeatures = { readonly [Name in RoomName]?: RoomFeature<Name> };

/** The options that a session goes by, checked and with their defaults filled in. */
export interface SessionSettings extends CallSettings {
  readonly stub?: AnyClass<object>;
  readonly resolver: ClassResolver;
  readonly autoRemote?: boolean;
  readonly exposeStacks?: boolean;
  readonly constructible?: Constructible;
  readonly closeTimeout: number;
  readonly limits: Limits;
  readonly heartbeat: Heartbeat;
  readonly allowRegExp?: boolean;
  readonly promptCollections?: boolean;
  /** A server's. */
  readonly profile?: string;
  readonly features: RoomFeatures;
}

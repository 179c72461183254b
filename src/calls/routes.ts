// Which feature takes what. The core knows them by name, so that it can say which one is missing.
import { liveKindOf } from "../base/kinds.js";
import { FORGET, ITEM, PIPED, PROMISE, SCOPE, STOP } from "../link/protocol.js";
import { DEFAULT_SCOPE, type MethodKey } from "../objects/references.js";
import { isByReference } from "../objects/remote-object.js";
import type { Token } from "../values/tokens.js";
import { pendingBehind } from "./pending.js";
import type { RoomName } from "./seams.js";

export function roomForMessage(type: Token): RoomName | undefined {
  if (type === FORGET) return "pipelining";
  if (type === SCOPE) return "scopes";
  return typeof type === "number" && type >= ITEM && type <= STOP ? "liveValues" : undefined;
}

export function roomForEntry(kind: number): "pipelining" | "liveValues" | undefined {
  return kind === PIPED ? "pipelining" : kind >= PROMISE ? "liveValues" : undefined;
}

export function roomForValue(value: object): "pipelining" | "liveValues" | undefined {
  if (pendingBehind(value)) return "pipelining";
  return !isByReference(value) && liveKindOf(value) ? "liveValues" : undefined;
}

export function roomForTarget(target: number | string, method: MethodKey): "pipelining" | "scopes" | undefined {
  if (typeof target === "number") return target < 0 ? "pipelining" : undefined;
  return target !== DEFAULT_SCOPE || typeof method === "number" ? "scopes" : undefined;
}

import { defaultLimits } from "../base/limits.js";
import { JsonConverter, presentValueOf, resolveToJson, type Json } from "../host/http/json/forms.js";
import { handleOf } from "../objects/references.js";

export type { Json };

/** The command prints a description of whatever JSON has no form for. */
function describeValue(value: object, kind: string): Json {
  const handle = handleOf(value);
  return handle ? { $remote: handle.remoteClass ? [...handle.remoteClass.methods] : "function" } : `[${kind}]`;
}

/** Returns the nearest JSON to any value that can be received. */
export function toJson(value: unknown): Json {
  return new JsonConverter(defaultLimits, describeValue).convert(value);
}

/** Like `toJson`, but with the present value of each live value in its place. `rethrow` handles a failed read. */
export function resultToJson(value: unknown, rethrow: (error: unknown) => never): Promise<Json> {
  return resolveToJson(value, defaultLimits, (part) => presentValueOf(part)?.catch(rethrow), describeValue);
}

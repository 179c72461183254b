import { isPlain } from "../base/kinds.js";
import { describe } from "./description.js";
import { handleOf } from "./references.js";

/** The name of an object's stub class, or else of its own class. Only the first is known of a proxy. */
export function serviceOf(target: unknown): string | undefined {
  const handle = handleOf(target);
  if (handle) return handle.remoteClass?.stubs[0];
  if (typeof target !== "object" || !target || isPlain(target)) return undefined;
  const [stubCount, stub] = describe(target)!.tokens;
  return stubCount ? (stub as string) : (Object.getPrototypeOf(target) as object).constructor?.name || undefined;
}

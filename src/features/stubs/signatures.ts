// What `checked` and @RMIValidate say about a method, for a description of the API such as OpenAPI's.
import { CHECKED } from "../../objects/checked-function.js";
import type { Method } from "../../objects/contracts.js";
import { describe } from "../../objects/description.js";
import type { DescribedFunction } from "./checked.js";
import type { DecoratedMethod } from "./settings.js";
import type { StandardSchema } from "./validation.js";

export interface Signature {
  /** One schema for each parameter, or `undefined` for a parameter that is not checked. */
  readonly parameters?: readonly (StandardSchema | undefined)[] | undefined;
  readonly description?: string | undefined;
  readonly returns?: StandardSchema | undefined;
}

function signatureOf(object: object, method: Method): Signature {
  const { target, method: name } = (method.find?.(object) ?? { target: object, method: method.name }) as {
    target: Record<string, { [CHECKED]?: DescribedFunction } | undefined>;
    method: string;
  };
  const { checks = [] } = (method.find ? describe(target)!.methods.get(name) : method) as DecoratedMethod;
  const record = target[name]?.[CHECKED];
  const own = record?.wrapper === target[name] ? record?.signature : undefined;
  // Each check gets the output of the one before, so the first schema of a parameter says what the caller must send.
  const lists = [...checks.map(({ schemas }) => schemas ?? []), own?.parameters ?? []];
  const length = Math.max(...lists.map((list) => list.length));
  if (length === 0) return own ?? {};
  return { ...own, parameters: Array.from({ length }, (_, index) => lists.find((list) => list[index])?.[index]) };
}

/** The signature of each method that a peer may call on `object`, by name. It includes the methods of namespaces. */
export function signaturesOf(object: object): Map<string, Signature> {
  const methods = describe(object)?.methods.values() ?? [];
  return new Map(Array.from(methods, (method) => [method.name, signatureOf(object, method)]));
}

// The calls that are addressed to a scope, and have a number in place of a method.
import { RMIResourceUnavailableError, messageOf, quote } from "../../base/errors.js";
import { findMethod, notOffered } from "../../calls/invocation.js";
import type { Callee } from "../../calls/served-call.js";
import { CALL_STATIC, CALL_VARIABLE, CONSTRUCT, GET_VARIABLE } from "../../link/protocol.js";
import { contractOf, type AnyFunction } from "../../objects/contracts.js";
import { describe, describeStatics } from "../../objects/description.js";
import type { MethodKey } from "../../objects/references.js";
import { remote } from "../../objects/remote-object.js";
import type { AnyClass, ClassResolver } from "../../values/classes.js";

export type Constructible = readonly AnyClass[] | Readonly<Record<string, AnyClass>>;

/** What a connection offers to its peer by name. */
export interface Offers {
  readonly options: { readonly constructible?: Constructible; readonly resolver: ClassResolver };
  /** Returns the context variable of that name. */
  variable(name: unknown): unknown;
}

/** The names under which a class can be asked for, best first. */
function namesOf(type: AnyClass, resolver: ClassResolver): string[] {
  const registered = resolver.getName(type);
  return [...(registered ? [registered] : []), ...contractOf(type.prototype as object).stubs, type.name];
}

function findConstructible({ options: { constructible, resolver } }: Offers, name: unknown): AnyClass {
  const listed = constructible ?? [];
  const type = Array.isArray(listed)
    ? (listed as AnyClass[]).find((candidate) => namesOf(candidate, resolver).includes(name as string))
    : Object.entries(listed).find(([key]) => key === name)?.[1];
  return (
    (type as AnyClass | undefined) ?? notOffered("class", name, "; it must be listed in its `constructible` option")
  );
}

export function findOperation(offers: Offers, operation: MethodKey, [name, method]: unknown[]): Callee {
  const plain = (run: AnyFunction, skip: number): Callee => ({ target: undefined, method: null, run, skip });
  switch (operation) {
    case GET_VARIABLE:
      return plain(() => offers.variable(name), 1);
    case CONSTRUCT: {
      const Type = findConstructible(offers, name) as new (...args: unknown[]) => object;
      return plain((...args) => remote(new Type(...args)), 1);
    }
    case CALL_STATIC: {
      const type = findConstructible(offers, name);
      return { ...findMethod(type, describeStatics(type), method), skip: 2 };
    }
    case CALL_VARIABLE: {
      const target = offers.variable(name);
      if (Object(target) !== target) throw new RMIResourceUnavailableError(`the peer has no ${quote(messageOf(name))}`);
      return { ...findMethod(target, describe(target as object), method), skip: 2 };
    }
    default:
      return notOffered("operation", operation);
  }
}

// Settings are kept by class and method name, never on the method's function: another decorator may wrap that.
// This entry of reflect-metadata has no `eval`, and leaves the global Reflect alone.
import * as reflection from "reflect-metadata/no-conflict";
import { THE_SETTING, unknownFormat } from "../../base/decorator-formats.js";
import { RMIConfigurationError } from "../../base/errors.js";
import { prototypesOf } from "../../base/kinds.js";
import {
  isCallableName,
  metadataOf,
  methodReaders,
  stubOf,
  type Declaration,
  type Method,
} from "../../objects/contracts.js";
import type { AnyClass } from "../../values/classes.js";
import type { DecoratedMethod, MethodSettings } from "./settings.js";
import { check } from "./validation.js";

// Without this symbol, tsc gives standard decorators no metadata object. esbuild falls back on the same one.
export const METADATA: symbol = Symbol.metadata ?? Symbol.for("Symbol.metadata");
// An assignment would throw where the intrinsics are frozen.
Reflect.set(Symbol, "metadata", METADATA);

// reflect-metadata consults a polyfill that was loaded before it, and throws if that one cannot list keys, as
// @abraham/reflection cannot. Such a polyfill then keeps the settings itself.
const polyfill = Reflect as Partial<typeof reflection>;
const isPartial = polyfill.defineMetadata && !polyfill.getOwnMetadataKeys;
const { defineMetadata, getOwnMetadata } = (isPartial ? polyfill : reflection) as typeof reflection;

const INSTANCE = "farcall:method";
const STATIC = "farcall:static";

/** Works as a standard decorator, under `experimentalDecorators`, and in `defineStub`. */
export interface RMIMethodDecorator {
  (method: (...args: never[]) => unknown, context: ClassMethodDecoratorContext): void;
  (target: object, name: string, descriptor: PropertyDescriptor): void;
}

function recorded(key: string, store: object, method: string): MethodSettings | undefined {
  return getOwnMetadata(key, store, method) as MethodSettings | undefined;
}

function settingsOf(store: object, method: string): MethodSettings | undefined {
  const key = typeof store === "function" ? STATIC : INSTANCE;
  const metadata = metadataOf(store);
  return recorded(key, store, method) ?? (metadata ? recorded(key, metadata, method) : undefined);
}

/** If a standard class decorator returns a subclass, that subclass gets the metadata of the methods that it inherits. */
function settingsAt(baseFirst: object[], level: number, name: string): MethodSettings | undefined {
  const settings = settingsOf(baseFirst[level], name);
  const subclass = baseFirst[level + 1];
  return settings || !subclass || Object.hasOwn(subclass, name) ? settings : settingsAt(baseFirst, level + 1, name);
}

export function readMethod({ chain, level, name, body, inherited, hasStubs }: Declaration): Method | undefined {
  const stub = stubOf(chain[level]);
  const settings = settingsAt(chain, level, name);
  if (stub) return withGuard({ ...settings, name, owner: stub.type ?? (chain[level].constructor as AnyClass), body });
  if (hasStubs && !inherited) return undefined;
  // An implementation can add to the callee's checks, but never remove them.
  const earlier = (inherited as DecoratedMethod | undefined)?.checks;
  const checks = settings?.checks ? [...new Set([...(earlier ?? []), ...settings.checks])] : earlier;
  return withGuard({ ...inherited, name, checks, forbidden: inherited?.forbidden || settings?.forbidden });
}

function withGuard(method: DecoratedMethod): Method {
  return { ...method, guard: method.checks && check.bind(undefined, method.checks) };
}

/**
 * A standard decorator records in its class's metadata, which a prototype can reach only through its `constructor`.
 * Instrumentation may replace that. So the first instance copies the callee's checks to the prototype, where they stay.
 */
function pinChecks(metadata: object, name: string): (this: unknown) => void {
  const pinned = new WeakSet<object>();
  return function (): void {
    const prototype = Object.getPrototypeOf(this) as object;
    if (pinned.has(prototype)) return;
    pinned.add(prototype);
    const chain = prototypesOf(this);
    // If the class is already out of reach, the checks apply to the override that would run.
    const target =
      chain.find((link) => metadataOf(link) === metadata) ?? chain.find((link) => Object.hasOwn(link, name));
    if (!target) return;
    const own = recorded(INSTANCE, metadata, name)!;
    const other = settingsOf(target, name);
    const checks = other?.checks ? [...new Set([...other.checks, ...(own.checks ?? [])])] : own.checks;
    defineMetadata(INSTANCE, { ...other, checks, forbidden: own.forbidden || other?.forbidden }, target, name);
    methodReaders.set(target, readMethod);
  };
}

/** A decorator that records settings, and leaves the method as it is. */
export function recording(title: string, added: MethodSettings): RMIMethodDecorator {
  return (target: object, context: ClassMethodDecoratorContext | string, descriptor?: PropertyDescriptor): void => {
    if (context === undefined) throw unknownFormat(title);
    const standard = typeof context === "object";
    const name = standard ? context.name : context;
    const method: unknown = standard ? context.kind === "method" && !context.private && target : descriptor?.value;
    const refuse = (reason: string): never => {
      throw new RMIConfigurationError(`@${title} on ${String(name)}: ${reason}`);
    };
    if (typeof method !== "function" || typeof name !== "string") return refuse("it is for public, named methods");
    if (!added.forbidden && !isCallableName(name)) refuse("a method of that name cannot be called remotely");
    const isStatic = standard ? context.static : typeof target === "function";
    if (isStatic && !added.forbidden && !added.checks) refuse("it acts in a proxy, and static methods have none");

    const store = standard ? context.metadata : target;
    if (!store) refuse(`the compiler gave it no metadata. Use TypeScript 5.2 or later, or ${THE_SETTING}`);
    const key = isStatic ? STATIC : INSTANCE;
    const earlier = recorded(key, store, name);
    const settings = { ...earlier, ...added };
    if (earlier?.checks && added.checks) settings.checks = [...added.checks, ...earlier.checks];
    if (settings.rethrow && settings.defaultOnFailure)
      refuse("use either @RMIExceptionRethrow or @RMIDefaultOnFailure, not both");
    if (settings.cache && settings.forbidden) refuse("use either @RMICacheResult or @RMIForbidden, not both");
    if (settings.cache && settings.keep) refuse("use either @RMICacheResult or @RMIKeep, not both");
    defineMetadata(key, settings, store, name);
    methodReaders.set(store, readMethod);
    if (standard && !isStatic && (added.forbidden || added.checks)) context.addInitializer(pinChecks(store, name));
  };
}

// Settings are kept by class and method name, never on the method's function: another decorator may wrap that.
// This entry of reflect-metadata has no `eval`, and leaves the global Reflect alone.
import * as reflection from "reflect-metadata/no-conflict";
import { THE_SETTING, unknownFormat } from "../../base/decorator-formats.js";
import { RMIConfigurationError } from "../../base/errors.js";
import {
  classOf,
  isCallableName,
  metadataOf,
  methodReaders,
  stubs,
  type Declaration,
  type Method,
} from "../../objects/contracts.js";
import type { DecoratedMethod, MethodSettings } from "./settings.js";
import { check } from "./validation.js";

// Without this symbol, tsc gives standard decorators no metadata object. esbuild falls back on the same one.
export const METADATA: symbol = Symbol.metadata ?? Symbol.for("Symbol.metadata");
// Not an assignment, which throws where the intrinsics are frozen.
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

function recorded(key: string, holder: object, method: string): MethodSettings | undefined {
  return getOwnMetadata(key, holder, method) as MethodSettings | undefined;
}

function settingsOf(holder: object, method: string): MethodSettings | undefined {
  const key = typeof holder === "function" ? STATIC : INSTANCE;
  const metadata = metadataOf(holder);
  return recorded(key, holder, method) ?? (metadata ? recorded(key, metadata, method) : undefined);
}

/** If a standard class decorator returns a subclass, that gets the metadata of methods which it only inherits. */
function settingsAt(baseFirst: object[], level: number, name: string): MethodSettings | undefined {
  const settings = settingsOf(baseFirst[level], name);
  const heir = baseFirst[level + 1];
  return settings || !heir || Object.hasOwn(heir, name) ? settings : settingsAt(baseFirst, level + 1, name);
}

export function readMethod({ chain, level, name, body, inherited, hasStubs }: Declaration): Method | undefined {
  const owner = classOf(chain[level]);
  const settings = settingsAt(chain, level, name);
  if (stubs.has(owner!)) return withGuard({ ...settings, name, owner, body });
  if (hasStubs && !inherited) return undefined;
  // An implementation can add to the callee's checks, but never lift them.
  const earlier = (inherited as DecoratedMethod | undefined)?.checks;
  const checks = settings?.checks ? [...new Set([...(earlier ?? []), ...settings.checks])] : earlier;
  return withGuard({ ...inherited, name, checks, forbidden: inherited?.forbidden || settings?.forbidden });
}

function withGuard(method: DecoratedMethod): Method {
  return { ...method, guard: method.checks && check.bind(undefined, method.checks) };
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

    const holder = standard ? context.metadata : target;
    if (!holder) refuse(`the compiler gave it no metadata. Use TypeScript 5.2 or later, or ${THE_SETTING}`);
    const key = isStatic ? STATIC : INSTANCE;
    const earlier = recorded(key, holder, name);
    const settings = { ...earlier, ...added };
    if (earlier?.checks && added.checks) settings.checks = [...added.checks, ...earlier.checks];
    if (settings.rethrow && settings.defaultOnFailure)
      refuse("use either @RMIExceptionRethrow or @RMIDefaultOnFailure, not both");
    if (settings.cache && settings.forbidden) refuse("use either @RMICacheResult or @RMIForbidden, not both");
    if (settings.cache && settings.keep) refuse("use either @RMICacheResult or @RMIKeep, not both");
    defineMetadata(key, settings, holder, name);
    methodReaders.set(holder, readMethod);
  };
}

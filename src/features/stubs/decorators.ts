import { unknownFormat } from "../../base/decorator-formats.js";
import { RMIConfigurationError, quote } from "../../base/errors.js";
import { methodReaders, redirects, stubs } from "../../objects/contracts.js";
import { BY_REFERENCE, type AnyClass } from "../../values/classes.js";
import { nameClass } from "../../values/resolvers.js";
import { equip } from "./behaviour.js";
import { METADATA, readMethod, recording, type RMIMethodDecorator } from "./metadata.js";
import type { CacheDecorator, RedirectDecorator, SomeFunction, StubDecorator } from "./redirect-types.js";
import { methodsOf } from "./settings.js";
import { checkWith, expectSchemas, type StandardSchema } from "./validation.js";

/** Without its parentheses, a decorator would record nothing, and a forbidden method would stay open. */
export function expectParentheses(title: string, extraArguments: number): void {
  if (extraArguments > 0) throw new RMIConfigurationError(`Write @${title}(), with the parentheses`);
}

function checkRoot(wanted: string, names: readonly string[] | undefined): void {
  if (names?.includes(wanted)) return;
  throw new RMIConfigurationError(`The peer's root does not extend ${quote(wanted)}, which the stub option asks for`);
}

function markStub(type: AnyClass<object>, name: string): void {
  const prototype = type.prototype as object;
  methodReaders.set(prototype, readMethod);
  // These differ if another decorator has put a Proxy or a function in the class's place.
  for (const each of [prototype.constructor as AnyClass, type]) {
    stubs.set(each, { name, equip: (proxies) => equip(proxies, each), checkRoot: (names) => checkRoot(name, names) });
    nameClass(each, name);
  }
  Object.defineProperty(prototype, BY_REFERENCE, { value: true });
}

function checkName(name: unknown): void {
  if (typeof name !== "string" || !name) throw new RMIConfigurationError("A stub class needs a name");
}

function checkRedirects(type: AnyClass): void {
  for (const { name, owner, redirect } of methodsOf(type).values()) {
    if (redirect && !redirect(owner!, name)) {
      throw new RMIConfigurationError(`@RMIRedirect on ${name}: there is no static method to redirect to`);
    }
  }
}

/** Makes a class a stub without decorator syntax. */
export function defineStub<Class extends AnyClass<object>>(
  type: Class,
  name: string,
  methods: { [Name in keyof InstanceType<Class>]?: readonly SomeFunction[] } = {},
): Class {
  checkName(name);
  const prototype = type.prototype as object;
  for (const [method, decorators = []] of Object.entries(methods) as [string, RMIMethodDecorator[]?][]) {
    const descriptor = Object.getOwnPropertyDescriptor(prototype, method);
    if (!descriptor) throw new RMIConfigurationError(`The stub ${name} declares no method ${method}`);
    if (!Array.isArray(decorators)) throw new RMIConfigurationError(`The decorators of ${method} must be in an array`);
    // Last first, as decorator syntax does it.
    for (const decorator of decorators.toReversed()) decorator(prototype, method, descriptor);
  }
  markStub(type, name);
  checkRedirects(type);
  return type;
}

/** Makes a class a contract that both sides import, under a name that survives minifying. */
export function RMIStub(name: string): StubDecorator {
  checkName(name);
  return ((type: AnyClass<object>, context?: ClassDecoratorContext): void => {
    if (typeof type !== "function") throw unknownFormat("RMIStub");
    if (!context) return void defineStub(type, name);
    // The compiler attaches the metadata to whichever class the outermost decorator returns.
    const metadata = { value: context.metadata, configurable: true, writable: true };
    Object.defineProperty((type.prototype as object).constructor, METADATA, metadata);
    markStub(type, name);
    // Its static fields come only after this returns.
    context.addInitializer(() => checkRedirects(type));
  }) as StubDecorator;
}

/** The body of a method that a stub leaves to its implementation. The arguments only keep the compiler content. */
export function declared(..._args: unknown[]): never {
  throw new RMIConfigurationError(
    "This method is only declared by its stub class; the implementation must override it",
  );
}

/** The proxy runs a local function in place of the call: by default, the static method of the same name. */
export function RMIRedirect(target?: { type?: undefined; method?: string }): RMIMethodDecorator;
export function RMIRedirect<Redirect extends SomeFunction>(
  redirect: Redirect,
): RedirectDecorator<Record<string, Redirect>>;
export function RMIRedirect<Type extends object, Name extends keyof Type & string>(target: {
  type: Type;
  method: Name;
}): RedirectDecorator<Record<string, Type[Name]>>;
export function RMIRedirect<Type extends object>(target: { type: Type; method?: undefined }): RedirectDecorator<Type>;
export function RMIRedirect(target: SomeFunction | { type?: object; method?: string } = {}): unknown {
  expectParentheses("RMIRedirect", arguments.length - 1);
  return recording("RMIRedirect", {
    redirect(owner, name) {
      const isFunction = typeof target === "function";
      const type = isFunction ? undefined : ((target.type ?? owner) as Record<string, unknown>);
      const redirect = isFunction ? target : type![target.method ?? name];
      if (typeof redirect !== "function") return undefined;
      redirects.add(redirect);
      return redirect.bind(type);
    },
  });
}

/** An RMI failure becomes an `ErrorClass` with the failure as its `cause`. Application errors pass untouched. */
export function RMIExceptionRethrow(
  ErrorClass: new (message: string, options: { cause: unknown }) => unknown,
): RMIMethodDecorator {
  if (typeof ErrorClass !== "function" || !ErrorClass.prototype) {
    throw new RMIConfigurationError("@RMIExceptionRethrow takes an error class, which must be defined before the stub");
  }
  return recording("RMIExceptionRethrow", { rethrow: ErrorClass });
}

/** After an RMI failure the stub's own body runs, with the proxy as `this`. What it throws gets that `cause`. */
export function RMIDefaultOnFailure(): RMIMethodDecorator {
  expectParentheses("RMIDefaultOnFailure", arguments.length);
  return recording("RMIDefaultOnFailure", { defaultOnFailure: true });
}

/** Each proxy keeps the first success of a call without arguments. */
export function RMICacheResult(): CacheDecorator {
  expectParentheses("RMICacheResult", arguments.length);
  return recording("RMICacheResult", { cache: true }) as CacheDecorator;
}

/** Running it twice does no harm, so a call whose outcome is unknown is sent again in the next session. */
export function RMIIdempotent(): RMIMethodDecorator {
  expectParentheses("RMIIdempotent", arguments.length);
  return recording("RMIIdempotent", { idempotent: true });
}

/** Not callable remotely: refused by the proxy, and by the callee. */
export function RMIForbidden(): RMIMethodDecorator {
  expectParentheses("RMIForbidden", arguments.length);
  return recording("RMIForbidden", { forbidden: true });
}

/** The callee checks each argument with its schema, and passes on the schema's output. `undefined` skips one. */
export function RMIValidate(...schemas: (StandardSchema | undefined)[]): RMIMethodDecorator {
  return recording("RMIValidate", { checks: [checkWith(expectSchemas("@RMIValidate", schemas))] });
}

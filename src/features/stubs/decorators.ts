import { unknownFormat } from "../../base/decorator-formats.js";
import { RMIConfigurationError, quote } from "../../base/errors.js";
import { methodReaders, redirects, stubs, type Stub } from "../../objects/contracts.js";
import { BY_REFERENCE, type AnyClass } from "../../values/classes.js";
import { nameClass } from "../../values/resolvers.js";
import { equip } from "./behaviour.js";
import { METADATA, readMethod, recording, type RMIMethodDecorator } from "./metadata.js";
import type { CacheDecorator, RedirectDecorator, SomeFunction, StubDecorator } from "./redirect-types.js";
import { methodsOf } from "./settings.js";
import { checkWith, expectSchemas, type StandardSchema } from "./validation.js";

export interface StubOptions<Name extends string = string> {
  /** The properties that hold a `namespace`. A peer can reach no other namespace of an implementation. */
  namespaces?: readonly Name[];
}

/** Without its parentheses, a decorator would record nothing, and a forbidden method would stay open. */
export function expectParentheses(title: string, extraArguments: number): void {
  if (extraArguments > 0) throw new RMIConfigurationError(`Write @${title}(), with the parentheses`);
}

function checkRoot(wanted: string, names: readonly string[] | undefined): void {
  if (names?.includes(wanted)) return;
  throw new RMIConfigurationError(`The peer's root does not extend ${quote(wanted)}, which the stub option asks for`);
}

function markStub(type: AnyClass<object>, name: string, { namespaces }: StubOptions): void {
  const prototype = type.prototype as object;
  methodReaders.set(prototype, readMethod);
  const stub: Stub = {
    name,
    type: prototype.constructor as AnyClass,
    namespaces,
    equip: (proxies, prefix = "") => equip(proxies, type, prefix),
    checkRoot: (names) => checkRoot(name, names),
  };
  stubs.set(prototype, stub);
  // These differ if another decorator has put a Proxy or a function in the class's place.
  for (const each of [stub.type, type]) {
    stubs.set(each, stub);
    nameClass(each, name);
  }
  Object.defineProperty(prototype, BY_REFERENCE, { value: true });
}

function checkStub(name: unknown, { namespaces = [] }: StubOptions): void {
  if (typeof name !== "string" || !name) throw new RMIConfigurationError("A stub class needs a name");
  if (!Array.isArray(namespaces) || namespaces.some((each) => typeof each !== "string")) {
    throw new RMIConfigurationError(`The namespaces of the stub ${name} must be a list of property names`);
  }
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
  options: StubOptions<keyof InstanceType<Class> & string> = {},
): Class {
  checkStub(name, options);
  const prototype = type.prototype as object;
  for (const [method, decorators = []] of Object.entries(methods) as [string, RMIMethodDecorator[]?][]) {
    const descriptor = Object.getOwnPropertyDescriptor(prototype, method);
    if (!descriptor) throw new RMIConfigurationError(`The stub ${name} declares no method ${method}`);
    if (!Array.isArray(decorators)) throw new RMIConfigurationError(`The decorators of ${method} must be in an array`);
    // The last decorator is applied first, as with decorator syntax.
    for (const decorator of decorators.toReversed()) decorator(prototype, method, descriptor);
  }
  markStub(type, name, options);
  checkRedirects(type);
  return type;
}

/** Makes a class a contract that both sides import, under a name that survives minifying. */
export function RMIStub<const Name extends string = never>(
  name: string,
  options: StubOptions<Name> = {},
): StubDecorator<Name> {
  checkStub(name, options);
  return ((type: AnyClass<object>, context?: ClassDecoratorContext): void => {
    if (typeof type !== "function") throw unknownFormat("RMIStub");
    if (!context) return void defineStub(type, name, {}, options as StubOptions<never>);
    // The compiler attaches the metadata to whichever class the outermost decorator returns.
    const metadata = { value: context.metadata, configurable: true, writable: true };
    Object.defineProperty((type.prototype as object).constructor, METADATA, metadata);
    markStub(type, name, options);
    // The class's static fields are set only after this decorator returns.
    context.addInitializer(() => checkRedirects(type));
  }) as StubDecorator<Name>;
}

/** The body of a method that a stub leaves to its implementation. Pass it the parameters, so that none is unused. */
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

/** After an RMI failure the stub's own body runs, with the proxy as `this`. The failure is the `cause` of its errors. */
export function RMIDefaultOnFailure(): RMIMethodDecorator {
  expectParentheses("RMIDefaultOnFailure", arguments.length);
  return recording("RMIDefaultOnFailure", { defaultOnFailure: true });
}

/** Each proxy caches the first successful result of a call without arguments. */
export function RMICacheResult(): CacheDecorator {
  expectParentheses("RMICacheResult", arguments.length);
  return recording("RMICacheResult", { cache: true }) as CacheDecorator;
}

/** Says that the method is safe to run twice. A call whose outcome is unknown is sent again in the next session. */
export function RMIIdempotent(): RMIMethodDecorator {
  expectParentheses("RMIIdempotent", arguments.length);
  return recording("RMIIdempotent", { idempotent: true });
}

/** The method cannot be called remotely. Both the proxy and the callee refuse the call. */
export function RMIForbidden(): RMIMethodDecorator {
  expectParentheses("RMIForbidden", arguments.length);
  return recording("RMIForbidden", { forbidden: true });
}

/** The callee checks each argument with its schema, and passes on the schema's output. `undefined` skips one. */
export function RMIValidate(...schemas: (StandardSchema | undefined)[]): RMIMethodDecorator {
  return recording("RMIValidate", { checks: [checkWith(expectSchemas("@RMIValidate", schemas))] });
}

import { RMIConfigurationError } from "../errors.js";
import type { AnyClass } from "../values/classes.js";
import { BY_REFERENCE, contractOf, stubNames } from "./contracts.js";
import { recording, type RMIMethodDecorator } from "./metadata.js";
import { nameClass } from "./resolvers.js";
import { checkWith, type StandardSchema } from "./validation.js";

type SomeFunction = (...args: never[]) => unknown;

/** A decorator that returns this does not compile. */
interface RedirectDoesNotFit<Name = unknown> {
  "The redirect must take the proxy and the method's arguments, and give the method's result": Name;
}

type Fits<Redirect, Self, Method> = Method extends (...args: infer Args) => infer Result
  ? [Redirect] extends [(self: Self, ...args: Args) => Awaited<Result> | PromiseLike<Awaited<Result>>]
    ? true
    : false
  : true;

interface RedirectDecorator<Redirect> {
  <Self, Method extends SomeFunction>(
    method: Method,
    context: ClassMethodDecoratorContext<Self>,
  ): Fits<Redirect, Self, Method> extends true ? void : RedirectDoesNotFit;
  <Self extends object, Method>(
    target: Self,
    name: string,
    descriptor: TypedPropertyDescriptor<Method>,
  ): Fits<Redirect, Self, Method> extends true ? void : RedirectDoesNotFit;
}

/** A method's decorator cannot see the statics, so the class's decorator checks those that look like redirects. */
type Misfits<Class, Self> = {
  [Name in keyof Class & keyof Self]: Class[Name] extends (first: infer First, ...rest: never[]) => unknown
    ? [Self] extends [First]
      ? Fits<Class[Name], Self, Self[Name]> extends true
        ? never
        : Name
      : never
    : never;
}[keyof Class & keyof Self];

type StubDecorator = <Class extends AnyClass<object>>(
  type: Class,
  context?: ClassDecoratorContext,
) => [Misfits<Class, InstanceType<Class>>] extends [never]
  ? void
  : RedirectDoesNotFit<Misfits<Class, InstanceType<Class>>>;

/** Makes a class a stub without decorator syntax. */
export function defineStub<Class extends AnyClass<object>>(
  type: Class,
  name: string,
  methods: { [Name in keyof InstanceType<Class>]?: readonly SomeFunction[] } = {},
): Class {
  if (typeof name !== "string" || !name) throw new RMIConfigurationError("A stub class needs a name");
  const prototype = type.prototype as object;
  for (const [method, decorators] of Object.entries(methods) as [string, RMIMethodDecorator[]][]) {
    for (const decorator of decorators)
      decorator(prototype, method, Object.getOwnPropertyDescriptor(prototype, method)!);
  }
  stubNames.set(type, name);
  nameClass(type, name);
  Object.defineProperty(prototype, BY_REFERENCE, { value: true });
  return type;
}

function checkRedirects(type: AnyClass): void {
  for (const { name, owner, redirect } of contractOf(type.prototype as object).methods.values()) {
    if (redirect && typeof redirect(owner!, name) !== "function") {
      throw new RMIConfigurationError(`@RMIRedirect on ${name}: there is no static method to redirect to`);
    }
  }
}

/** Makes a class a contract that both sides import, under a name that survives minifying. */
export function RMIStub(name: string): StubDecorator {
  return ((type: AnyClass<object>, context?: ClassDecoratorContext): void => {
    defineStub(type, name);
    // With standard decorators, the class gets its metadata and its static fields only after this returns.
    if (context) context.addInitializer(() => checkRedirects(type));
    else checkRedirects(type);
  }) as StubDecorator;
}

/** The body of a method that a stub leaves to its implementation. The arguments only keep the compiler content. */
export function declared(..._args: unknown[]): never {
  throw new RMIConfigurationError(
    "This method is only declared by its stub class; the implementation must override it",
  );
}

/** The proxy runs a local function in place of the call: by default, the static method of the same name. */
export function RMIRedirect(): RMIMethodDecorator;
export function RMIRedirect<Redirect extends SomeFunction>(redirect: Redirect): RedirectDecorator<Redirect>;
export function RMIRedirect<Type extends object, Name extends keyof Type & string>(target: {
  type: Type;
  method: Name;
}): RedirectDecorator<Type[Name]>;
export function RMIRedirect(
  target: { type: object; method?: undefined } | { type?: undefined; method: string },
): RMIMethodDecorator;
export function RMIRedirect(target: SomeFunction | { type?: object; method?: string } = {}): unknown {
  return recording("RMIRedirect", {
    redirect(owner, name) {
      if (typeof target === "function") return target;
      const type = (target.type ?? owner) as Record<string, unknown>;
      const redirect = type[target.method ?? name];
      return typeof redirect === "function" ? redirect.bind(type) : undefined;
    },
  });
}

/** An RMI failure becomes `new ErrorClass(message, { cause })`. Application errors pass untouched. */
export function RMIExceptionRethrow(
  ErrorClass: new (message: string, options: { cause: unknown }) => unknown,
): RMIMethodDecorator {
  return recording("RMIExceptionRethrow", { rethrow: ErrorClass });
}

/** After an RMI failure the stub's own body runs, with the proxy as `this`. */
export function RMIDefaultOnFailure(): RMIMethodDecorator {
  return recording("RMIDefaultOnFailure", { defaultOnFailure: true });
}

/** For methods without parameters: each proxy keeps the first success. */
export function RMICacheResult(): RMIMethodDecorator {
  return recording("RMICacheResult", { cache: true }, true);
}

/** Not callable remotely: refused by the proxy, and by the callee. */
export function RMIForbidden(): RMIMethodDecorator {
  return recording("RMIForbidden", { forbidden: true });
}

/** The callee checks each argument with its schema, and passes on the schema's output. `undefined` skips one. */
export function RMIValidate(...schemas: (StandardSchema | undefined)[]): RMIMethodDecorator {
  if (schemas.some((schema) => schema !== undefined && typeof schema?.["~standard"]?.validate !== "function")) {
    throw new RMIConfigurationError("@RMIValidate takes Standard Schemas, such as those of Zod, Valibot or ArkType");
  }
  return recording("RMIValidate", { checks: [checkWith(schemas)] });
}

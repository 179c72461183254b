// These types make it a compile error to put a decorator on a method that does not fit it. They work with standard
// decorators and with `experimentalDecorators`.
import type { NamespaceNames } from "../../objects/remote-types.js";
import type { AnyClass } from "../../values/classes.js";

export type SomeFunction = (...args: never[]) => unknown;

/** A decorator that returns this does not compile, and the compiler's message shows the key. */
interface RedirectDoesNotFit<Name> {
  "The redirect must take the proxy and the method's arguments, and give the method's result": Name;
}

type Fits<Redirect, Self, Method> = Method extends (...args: infer Args) => infer Result
  ? [Redirect] extends [(self: Self, ...args: Args) => Awaited<Result> | PromiseLike<Awaited<Result>>]
    ? true
    : false
  : true;

/** `Redirects` has the redirect under the method's name. */
type Verdict<Redirects, Self, Method, Name> =
  Fits<Name extends keyof Redirects ? Redirects[Name] : undefined, Self, Method> extends true
    ? void
    : RedirectDoesNotFit<Name>;

export interface RedirectDecorator<Redirects> {
  <Self, Method extends SomeFunction, Name extends string>(
    method: Method,
    context: ClassMethodDecoratorContext<Self> & { name: Name },
  ): Verdict<Redirects, Self, Method, Name>;
  <Self extends object, Method, Name extends string>(
    target: Self,
    name: Name,
    descriptor: TypedPropertyDescriptor<Method>,
  ): Verdict<Redirects, Self, Method, Name>;
}

type Misfits<Class, Self> = {
  [Name in keyof Class & keyof Self]: Fits<Class[Name], Self, Self[Name]> extends true ? never : Name;
}[keyof Class & keyof Self];

type NamespaceVerdict<Missing> = [Missing] extends [never]
  ? void
  : { "List each namespace of the stub, as in @RMIStub(name, { namespaces: [...] })": Missing };

/** A method's decorator cannot see static methods, so the class's decorator checks each that has a method's name. */
export type StubDecorator<Listed = never> = <Class extends AnyClass<object>>(
  type: Class,
  context?: ClassDecoratorContext,
) => [Misfits<Class, InstanceType<Class>>] extends [never]
  ? NamespaceVerdict<Exclude<NamespaceNames<InstanceType<Class>>, Listed>>
  : RedirectDoesNotFit<Misfits<Class, InstanceType<Class>>>;

type Cacheable<Method> = [Method] extends [() => unknown]
  ? void
  : { "@RMICacheResult is for methods that can be called without arguments": Method };

/** Only the compiler can tell an optional parameter from a required one. */
export interface CacheDecorator {
  <Method extends SomeFunction>(method: Method, context: ClassMethodDecoratorContext): Cacheable<Method>;
  <Method>(target: object, name: string, descriptor: TypedPropertyDescriptor<Method>): Cacheable<Method>;
}

import { declareKin, shared } from "../base/copies.js";
import type { AnyClass, ClassResolver } from "../values/classes.js";

const classesByName = new Map<string, AnyClass>();
/** The classes of all copies of farcall in the process. They are used for a name that this copy does not know. */
const sharedClasses = shared("classesByName", new Map<string, AnyClass>());
const namesByClass = shared("namesByClass", new WeakMap<AnyClass, string>());

/** @internal A later class takes the name over, so that a module can be reloaded while developing. */
export function nameClass(type: AnyClass, name: string): void {
  classesByName.set(name, type);
  sharedClasses.set(name, type);
  namesByClass.set(type, name);
  declareKin(type, name);
}

/** Knows every class named by `@RMIStub`, `@RMISerialize`, `defineStub` or `defineValueClass`. */
export const defaultClassResolver: ClassResolver = {
  getClass: (name) => classesByName.get(name) ?? sharedClasses.get(name),
  getName: (type) => namesByClass.get(type),
};

/** Knows one class by one name. */
export class SingleClassResolver implements ClassResolver {
  readonly #name: string;
  readonly #type: AnyClass;

  constructor(name: string, type: AnyClass) {
    this.#name = name;
    this.#type = type;
  }

  /** Vue does not wrap an object that has a tag. Its wrapper would lack the private fields. */
  get [Symbol.toStringTag](): string {
    return "RMI";
  }

  getClass(name: string): AnyClass | undefined {
    return name === this.#name ? this.#type : undefined;
  }

  getName(type: AnyClass): string | undefined {
    return type === this.#type ? this.#name : undefined;
  }
}

/** Asks its resolvers in the order in which they were registered. It may change while connections use it. */
export class ClassResolverRegistry implements ClassResolver {
  readonly #resolvers: Set<ClassResolver>;

  constructor(...resolvers: ClassResolver[]) {
    this.#resolvers = new Set(resolvers);
  }

  /** Vue does not wrap an object that has a tag. Its wrapper would lack the private fields. */
  get [Symbol.toStringTag](): string {
    return "RMI";
  }

  register(resolver: ClassResolver): this {
    this.#resolvers.add(resolver);
    return this;
  }

  /** Returns whether it was registered. */
  unregister(resolver: ClassResolver): boolean {
    return this.#resolvers.delete(resolver);
  }

  getClass(name: string): AnyClass | undefined {
    return this.#first((resolver) => resolver.getClass(name));
  }

  getName(type: AnyClass): string | undefined {
    return this.#first((resolver) => resolver.getName(type));
  }

  #first<T>(ask: (resolver: ClassResolver) => T | undefined): T | undefined {
    for (const resolver of this.#resolvers) {
      const answer = ask(resolver);
      if (answer !== undefined) return answer;
    }
    return undefined;
  }
}

import { RMIConfigurationError, RMITransferError, messageOf, quote } from "../base/errors.js";
import { valueClasses, type AnyClass, type ValueClass } from "../values/classes.js";
import { BY_REFERENCE } from "./classes.js";
import { nameClass } from "./resolvers.js";

export interface ValueCodec<Instance, Data> {
  /** What travels in place of an instance. It may hold references. */
  write(instance: Instance): Data;
  /** Builds the instance. The data comes from the peer, so check it. */
  read(data: Data): Instance;
}

function guardedRead<Data>(name: string, codec: ValueCodec<unknown, Data>): (data: Data) => unknown {
  return (data) => {
    try {
      return codec.read(data);
    } catch (cause) {
      throw new RMITransferError(`\`read\` of ${quote(name)} threw: ${messageOf(cause)}`, { cause });
    }
  };
}

/** Makes a class travel by value and arrive as itself. Without a codec, its own fields are copied. */
export function defineValueClass<Class extends AnyClass<object>, Data>(
  type: Class,
  name: string,
  codec?: ValueCodec<InstanceType<Class>, Data>,
): Class {
  if (typeof name !== "string" || !name) throw new RMIConfigurationError("A value class needs a name");
  if (!codec?.write !== !codec?.read) throw new RMIConfigurationError(`${name} needs both write and read, or neither`);
  const prototype = type.prototype as object;
  if (BY_REFERENCE in prototype) {
    throw new RMIConfigurationError(`${name} cannot travel by value: it is a RemoteObject or a stub`);
  }
  const base = [Array, Map, Set, Date, RegExp, URL, ArrayBuffer, Object.getPrototypeOf(Uint8Array) as AnyClass].find(
    (builtIn) => prototype instanceof builtIn,
  );
  if (base && !codec?.write) {
    throw new RMIConfigurationError(`${name} needs write and read: a copy of its fields would be no ${base.name}`);
  }
  valueClasses.set(type, {
    name,
    write: codec?.write?.bind(codec),
    read: codec?.read && guardedRead(name, codec),
  } as ValueClass);
  nameClass(type, name);
  return type;
}

/** `defineValueClass` as a decorator. On an error class, it makes thrown errors arrive as that class. */
export function RMISerialize<Instance extends object, Data>(
  name: string,
  codec?: ValueCodec<Instance, Data>,
): (type: AnyClass<Instance>, context?: ClassDecoratorContext) => void {
  return (type) => void defineValueClass(type, name, codec as ValueCodec<never, Data> | undefined);
}

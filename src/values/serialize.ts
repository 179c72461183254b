import { unknownFormat } from "../base/decorator-formats.js";
import { RMIConfigurationError, RMITransferError, messageOf, quote } from "../base/errors.js";
import { builtInBase, isObject } from "../base/kinds.js";
import { BY_REFERENCE, valueClasses, type AnyClass, type ValueClass } from "./classes.js";
import { isMarked, unmark } from "./marks.js";
import { nameClass } from "./resolvers.js";

export interface ValueCodec<Instance, Data> {
  /** Returns what is sent in place of an instance. It may hold references. */
  write(instance: Instance): Data;
  /** Builds the instance. The data comes from the peer, so check it. */
  read(data: Data): Instance;
}

interface SubclassOption {
  /** Also sends the instances of subclasses that have no name of their own. They arrive as this class. Default: false. */
  subclasses?: boolean;
}

type ValueClassOptions<Instance, Data> =
  (ValueCodec<Instance, Data> & SubclassOption) | (SubclassOption & { write?: undefined; read?: undefined });

/** Removes a mark that `write` puts on its own instance. Otherwise later messages would send only a proxy of it. */
function guardedWrite(codec: ValueCodec<unknown, unknown>, sharingThemselves: WeakSet<object>): ValueClass["write"] {
  return (instance) => {
    const wasMarked = isMarked(instance as object);
    try {
      return codec.write(instance);
    } finally {
      if (!wasMarked && unmark(instance as object)) sharingThemselves.add(instance as object);
    }
  };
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

/** For a function that makes instances and has their prototype, such as `dayjs`. */
export function defineValueClass<Factory extends (...args: never[]) => object, Data>(
  type: Factory,
  name: string,
  codec?: ValueClassOptions<ReturnType<Factory>, Data>,
): Factory;
/** Registers a class whose instances are sent by value and arrive as that class. Without a codec, own fields are copied. */
export function defineValueClass<Class extends AnyClass<object>, Data>(
  type: Class,
  name: string,
  codec?: ValueClassOptions<InstanceType<Class>, Data>,
): Class;
export function defineValueClass(type: AnyClass, name: string, codec?: ValueClassOptions<unknown, unknown>): AnyClass {
  if (typeof name !== "string" || !name) throw new RMIConfigurationError("A value class needs a name");
  if (!codec?.write !== !codec?.read) throw new RMIConfigurationError(`${name} needs both write and read, or neither`);
  const prototype: unknown = type?.prototype;
  if (!isObject(prototype)) {
    throw new RMIConfigurationError(
      `${name} needs a class, or a function whose \`prototype\` is that of the instances`,
    );
  }
  if (BY_REFERENCE in prototype) {
    throw new RMIConfigurationError(`${name} cannot be a value class: it is a RemoteObject or a stub`);
  }
  const base = builtInBase(prototype, /^(Array|Map|Set|Date|RegExp|URL|ArrayBuffer|TypedArray)$/);
  if (base && !codec?.write) {
    throw new RMIConfigurationError(`${name} needs write and read: a copy of its fields would be no ${base}`);
  }
  const sharingThemselves = new WeakSet<object>();
  const valueClass: ValueClass = {
    name,
    type,
    subclasses: codec?.subclasses,
    sharingThemselves,
    write: codec?.write && guardedWrite(codec, sharingThemselves),
    read: codec?.read && guardedRead(name, codec),
  };
  valueClasses.set(type, valueClass).set(prototype, valueClass);
  nameClass(type, name);
  return type;
}

/** `defineValueClass` as a decorator. On an error class, it makes thrown errors arrive as that class. */
export function RMISerialize<Instance extends object, Data>(
  name: string,
  codec?: ValueClassOptions<Instance, Data>,
): (type: AnyClass<Instance>, context?: ClassDecoratorContext) => void {
  return (type) => {
    if (typeof type !== "function") throw unknownFormat("RMISerialize");
    defineValueClass(type, name, codec as ValueClassOptions<never, Data> | undefined);
  };
}

import { valueClasses, type AnyClass } from "./classes.js";

const sealedClasses = /* @__PURE__ */ new WeakMap<AnyClass, AnyClass>();

/** For a class with a `read`: one whose instances travel under its name, as the data that its `write` gave. */
export function sealedClass(type: AnyClass, name: string): AnyClass {
  if (!valueClasses.get(type)?.read) return type;
  const known = sealedClasses.get(type);
  if (known && valueClasses.get(known)!.name === name) return known;
  class Sealed {
    constructor(readonly data: unknown) {}
  }
  sealedClasses.set(type, Sealed);
  valueClasses.set(Sealed, {
    name,
    write: (sealed) => (sealed as Sealed).data,
    read: (data) => new Sealed(data),
    sharingThemselves: new WeakSet(),
  });
  return Sealed;
}

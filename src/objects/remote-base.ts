// Alone in its file, because a bundler cannot drop a class with computed keys from a module that it keeps.
import { DISPOSE } from "../base/platform.js";
import { BY_REFERENCE } from "../values/classes.js";

/** Instances of its subclasses travel by reference: the peer gets a proxy. */
export class RemoteObject {
  get [BY_REFERENCE](): true {
    return true;
  }

  /** Releases a proxy, and does nothing here; so `using` takes whatever has the type of a stub class. */
  [DISPOSE](): void {}
}

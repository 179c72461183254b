// This class has its own file, because a bundler cannot drop a class with computed keys from a module that it keeps.
import { DISPOSE } from "../base/platform.js";
import { BY_REFERENCE } from "../values/classes.js";

/** Instances of its subclasses are sent by reference: the peer gets a proxy. */
export class RemoteObject {
  get [BY_REFERENCE](): true {
    return true;
  }

  /** On a proxy, this releases it. Here it does nothing, and only lets `using` accept the type of a stub class. */
  [DISPOSE](): void {}
}

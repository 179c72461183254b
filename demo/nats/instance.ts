// One of two instances of the service "workshop". It listens on no port.
import { RemoteObject, onUnreferenced } from "farcall";
import { serveOnNats } from "farcall/nats";
import { announce, name, nats } from "./part.js";

let made = 0;
let alive = 0;

export class Counter extends RemoteObject {
  readonly #number = ++made;
  #count = 0;

  constructor() {
    super();
    announce(`made counter ${this.#number}, and holds ${++alive}`);
  }

  next(): string {
    return `Counter ${this.#number} on ${name} is at ${++this.#count}`;
  }

  [onUnreferenced](): void {
    announce(`freed counter ${this.#number}, and holds ${--alive}`);
  }
}

export class Workshop {
  name(): string {
    return name;
  }

  counter(): Counter {
    return new Counter();
  }

  /** What a deploy does on SIGTERM. This call is in flight meanwhile, and still gets its answer. */
  drain(): string {
    announce("draining");
    service.close();
    return `${name} finished its calls, and left`;
  }

  crash(): void {
    process.kill(process.pid, "SIGKILL");
  }
}

const service = await serveOnNats(nats, "workshop", {
  name,
  root: new Workshop(),
  onClose: () => nats.drain().finally(() => process.exit()),
});
announce("serving");
process.send!("ready");

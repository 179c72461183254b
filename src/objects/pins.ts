import { release } from "./proxy.js";
import { handleOf } from "./references.js";

/** Adds a reference to a proxy, which one `release` takes away again. Returns false for anything but a live proxy. */
export function retain(value: unknown): boolean {
  const handle = handleOf(value);
  return Boolean(handle?.holds && ++handle.holds);
}

/** Keeps the proxies of a call that has not left yet, so that a `release` that follows the call cannot break it. */
export class Pins {
  /** Absent once they are released. */
  protected proxies: unknown[] | undefined = [];

  add(values: readonly unknown[]): void {
    for (const value of values) {
      if (!this.proxies || !retain(value)) continue;
      this.proxies.push(value);
      const handle = handleOf(value)!;
      handle.pins = (handle.pins ?? 0) + 1;
    }
  }

  release(): void {
    const { proxies = [] } = this;
    this.proxies = undefined;
    for (const proxy of proxies) {
      handleOf(proxy)!.pins!--;
      release(proxy);
    }
  }
}

import { DISPOSE } from "../base/platform.js";
import type { ScopeTable } from "../features/scopes/scope-table.js";
import type { Scope } from "../objects/references.js";
import type { Endpoint } from "./endpoint.js";
import { ScopeAccess } from "./scope-access.js";

function scopesOf({ session }: Endpoint): ScopeTable {
  return session.extension(({ name }) => name === "scopes") as ScopeTable;
}

/** A hold on a scope. What is reached through the scope belongs to it, and is freed on both ends when it closes. */
export class RMIVariables<Root = unknown> extends ScopeAccess<Root> {
  /** @internal Absent once it is closed. */
  private key: string | undefined;

  /** @internal */
  constructor(endpoint: Endpoint, key: string) {
    super(endpoint);
    this.key = key;
    endpoint.session.rootIn(scopesOf(endpoint).hold(key));
  }

  /** @internal */
  override get scope(): Scope | undefined {
    return this.key === undefined ? undefined : scopesOf(this.endpoint).get(this.key);
  }

  /** Ends this hold. Calls in flight still get their results, unless those hold references. */
  close(): void {
    const { key } = this;
    if (key === undefined) return;
    this.keepRoot();
    this.key = undefined;
    scopesOf(this.endpoint).letGo(key);
  }

  [DISPOSE](): void {
    this.close();
  }
}

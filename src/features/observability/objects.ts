import { handleOf, type Scope } from "../../objects/references.js";

export interface ObjectStatistics {
  count: number;
  /** Milliseconds for which the peer has held the oldest of them. */
  oldestAge: number;
}

function classNameOf(object: object): string {
  if (handleOf(object)) return "(proxy)";
  if (typeof object === "function") return "(function)";
  const name: unknown = (Object.getPrototypeOf(object) ?? {}).constructor?.name;
  return (typeof name === "string" && name) || "(anonymous)";
}

/** @internal The exports of those scopes, by class. */
export function countObjects(scopes: Iterable<Scope>): Record<string, ObjectStatistics> {
  const now = performance.now();
  const rows = new Map<string, ObjectStatistics>();
  for (const { exported } of scopes) {
    exported!.forEach(({ object, since }) => {
      const name = classNameOf(object);
      const row = rows.get(name) ?? { count: 0, oldestAge: 0 };
      row.count++;
      row.oldestAge = Math.max(row.oldestAge, now - since!);
      rows.set(name, row);
    });
  }
  return Object.fromEntries(rows);
}

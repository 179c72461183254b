import type { RoomFeature } from "../../calls/seams.js";
import { Rebinder } from "./rebinder.js";
import { ScopeTable } from "./scope-table.js";

export interface ScopesFeature extends RoomFeature<"scopes"> {
  readonly Rebinder: typeof Rebinder;
}

export const scopesFeature: ScopesFeature = {
  name: "scopes",
  open: (session, objects) => new ScopeTable(session, objects),
  Rebinder,
};

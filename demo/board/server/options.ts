// oxlint-disable typescript/explicit-function-return-type -- The type of the API is inferred from its code.
import type { User } from "../cards.js";
import { createApi } from "./api.js";
import { Logins, type Passcodes } from "./logins.js";
import type { Store } from "./store.js";

/** The server's options, except for where it listens. The tests use these too. */
export function boardOptions(store: Store, passcodes: Passcodes) {
  const logins = new Logins(passcodes);
  return {
    profile: "public" as const,
    authenticate(credentials: unknown, _request: unknown, earlier?: User): User | undefined {
      const user = logins.userOf(credentials);
      // A session that resumes must stay the same user's.
      return !earlier || (earlier.name === user?.name && earlier.isAdmin === user.isAdmin) ? user : undefined;
    },
    root: createApi(store, (user) => logins.tokenFor(user)),
  };
}

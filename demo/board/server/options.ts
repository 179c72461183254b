// oxlint-disable typescript/explicit-function-return-type -- The type of the API is inferred from its code.
import { createHash, timingSafeEqual } from "node:crypto";
import type { RMIConnection } from "farcall";
import { z } from "zod";
import { createApi } from "./api.js";
import type { Store } from "./store.js";

const Login = z.object({ name: z.string().trim().min(1).max(40), passcode: z.string() });

const digest = (text: string): Buffer => createHash("sha256").update(text).digest();

/** The server, but for where it listens. The tests run with these too. */
export function boardOptions(store: Store, passcode: string) {
  return {
    profile: "public" as const,
    authenticate(credentials: unknown, _request: unknown, earlier?: string): string | undefined {
      const login = Login.safeParse(credentials).data;
      if (!login || !timingSafeEqual(digest(login.passcode), digest(passcode))) return undefined;
      return earlier === undefined || earlier === login.name ? login.name : undefined;
    },
    root: ({ identity }: RMIConnection) => createApi(store, identity as string),
  };
}

// A user logs in with "name:passcode", or with a token from an earlier login. Any server with the same passcodes
// accepts that token, so the page never stores a passcode.
import { createHash, createHmac, scryptSync, timingSafeEqual } from "node:crypto";
import type { User } from "../cards.js";

export interface Passcodes {
  member: string;
  /** Without one, nobody is an admin. */
  admin?: string | undefined;
}

const TOKEN_LIFETIME = 30 * 24 * 3_600_000;

function isSame(given: string, expected: string): boolean {
  const [first, second] = [given, expected].map((text) => createHash("sha256").update(text).digest());
  return timingSafeEqual(first, second);
}

export class Logins {
  /** Each role signs with a key made from its passcode, so changing a passcode ends its tokens. */
  readonly #roles: { isAdmin: boolean; passcode: string; key: Buffer }[];

  constructor({ member, admin }: Passcodes) {
    this.#roles = (admin ? [member, admin] : [member]).map((passcode, index) => ({
      isAdmin: index === 1,
      passcode,
      key: scryptSync(passcode, `board role ${index}`, 32),
    }));
  }

  tokenFor({ name, isAdmin }: User): string {
    const claim = Buffer.from(JSON.stringify([name, Date.now() + TOKEN_LIFETIME])).toString("base64url");
    return this.#sign(claim, this.#roles.find((role) => role.isAdmin === isAdmin)!.key);
  }

  userOf(credentials: unknown): User | undefined {
    if (typeof credentials !== "string") return undefined;
    const colon = credentials.indexOf(":");
    if (colon < 0) return this.#userOfToken(credentials);
    const name = credentials.slice(0, colon).trim();
    const role = this.#roles.find(({ passcode }) => isSame(credentials.slice(colon + 1), passcode));
    return role && name.length >= 1 && name.length <= 40 ? { name, isAdmin: role.isAdmin } : undefined;
  }

  #userOfToken(token: string): User | undefined {
    const [claim] = token.split(".", 1);
    const role = this.#roles.find(({ key }) => isSame(token, this.#sign(claim, key)));
    if (!role) return undefined;
    const [name, expiry] = JSON.parse(Buffer.from(claim, "base64url").toString()) as [string, number];
    return expiry > Date.now() ? { name, isAdmin: role.isAdmin } : undefined;
  }

  #sign(claim: string, key: Buffer): string {
    return `${claim}.${createHmac("sha256", key).update(claim).digest("base64url")}`;
  }
}

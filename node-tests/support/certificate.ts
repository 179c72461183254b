import { generateKeyPairSync, sign, X509Certificate } from "node:crypto";

/** One DER element, of less than 64 KiB. */
function der(tag: number, ...parts: Uint8Array[]) {
  const body = Buffer.concat(parts);
  const { length } = body;
  const size = length < 128 ? [length] : length < 256 ? [0x81, length] : [0x82, length >> 8, length & 255];
  return Buffer.concat([Buffer.from([tag, ...size]), body]);
}

const hex = (text: string) => Buffer.from(text, "hex");
const sequence = (...parts: Uint8Array[]) => der(0x30, ...parts);
const oid = (text: string) => der(0x06, hex(text));

const nameOf = (commonName: string) => sequence(der(0x31, sequence(oid("550403"), der(0x0c, Buffer.from(commonName)))));
const FOR_LOOPBACK = sequence(oid("551d11"), der(0x04, sequence(der(0x87, hex("7f000001")))));
const FOR_AUTHORITY = sequence(oid("551d13"), der(0x01, hex("ff")), der(0x04, sequence(der(0x01, hex("ff")))));

/** A certificate and its key (RFC 5280, 4.1), so that no key is stored and no openssl needed. */
function certify(name: string, extension: Buffer, issuer?: { name: string; key: string }) {
  const { publicKey, privateKey } = generateKeyPairSync("ec", { namedCurve: "P-256" });
  const key = privateKey.export({ type: "pkcs8", format: "pem" }) as string;
  const ecdsaWithSha256 = sequence(oid("2a8648ce3d040302"));
  const validity = sequence(der(0x17, Buffer.from("200101000000Z")), der(0x18, Buffer.from("99991231235959Z")));
  const [version3, serialNumber] = [der(0xa0, der(0x02, hex("02"))), der(0x02, hex("01"))];
  const body = sequence(
    version3,
    serialNumber,
    ecdsaWithSha256,
    nameOf(issuer?.name ?? name),
    validity,
    nameOf(name),
    publicKey.export({ type: "spki", format: "der" }),
    der(0xa3, sequence(extension)),
  );
  const signed = sequence(body, ecdsaWithSha256, der(0x03, hex("00"), sign("sha256", body, issuer?.key ?? key)));
  return { cert: new X509Certificate(signed).toString(), key };
}

/** A self-signed certificate for 127.0.0.1. */
export function selfSigned() {
  return certify("farcall test", FOR_LOOPBACK);
}

/** A certificate authority, whose certificates are for 127.0.0.1. */
export function authority(name: string) {
  const { cert, key } = certify(name, FOR_AUTHORITY);
  return { cert, issue: (subject: string) => certify(subject, FOR_LOOPBACK, { name, key }) };
}

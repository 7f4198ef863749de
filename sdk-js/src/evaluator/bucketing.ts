/** The four ways of turning an id into a bucket. Changing any of them moves every user. */

import { createHash } from "node:crypto";

export type Hasher = (unit: string) => number;

export interface Scheme {
  buckets: number;
  hasher(flagKey: string, salt: string): Hasher;
}

export const VARIANT_BUCKETS = 100_000;
export const SLICES = 16;
/** The slice of a request that has no id. */
export const NO_SLICE = "none";

const LONE_SURROGATE = /(\p{Surrogate})/u;

/** Encodes text as UTF-8. Half a surrogate pair keeps its own three bytes, as in Python; Node would replace it. */
export function utf8(text: string): Buffer {
  if (!LONE_SURROGATE.test(text)) return Buffer.from(text);
  const parts = text.split(LONE_SURROGATE).map((part, index) => {
    if (index % 2 === 0) return Buffer.from(part);
    const code = part.charCodeAt(0);
    return Buffer.of(0xe0 | (code >> 12), 0x80 | ((code >> 6) & 0x3f), 0x80 | (code & 0x3f));
  });
  return Buffer.concat(parts);
}

function digest(algorithm: string, text: string): Buffer {
  return createHash(algorithm).update(utf8(text)).digest();
}

function scramble(block: number): number {
  const k = Math.imul(block, 0xcc9e2d51);
  return Math.imul((k << 15) | (k >>> 17), 0x1b873593);
}

function mix(hash: number, block: number): number {
  const h = hash ^ scramble(block);
  return (Math.imul((h << 13) | (h >>> 19), 5) + 0xe6546b64) | 0;
}

/** MurmurHash3 x86 32-bit of `salt:id`. The salt is hashed once, and an ASCII id is never copied. */
function murmur3(_flagKey: string, salt: string): Hasher {
  const prefix = utf8(`${salt}:`);
  const spare = prefix.length % 4;
  const whole = prefix.length - spare;
  let start = 0;
  for (let at = 0; at < whole; at += 4) start = mix(start, prefix.readInt32LE(at));
  const startBlock = spare ? prefix.readUIntLE(whole, spare) : 0;

  /** Takes each character for one byte. Gives -1 if one is above `highest`. */
  function bucket(bytes: string, highest: number): number {
    let hash = start;
    let block = startBlock;
    let shift = spare * 8;
    for (let at = 0; at < bytes.length; at++) {
      const byte = bytes.charCodeAt(at);
      if (byte > highest) return -1;
      block |= byte << shift;
      shift = (shift + 8) & 31;
      if (shift === 0) {
        hash = mix(hash, block);
        block = 0;
      }
    }
    hash ^= scramble(block) ^ (whole + spare + bytes.length);
    hash = Math.imul(hash ^ (hash >>> 16), 0x85ebca6b);
    hash = Math.imul(hash ^ (hash >>> 13), 0xc2b2ae35);
    return ((hash ^ (hash >>> 16)) >>> 0) % 10_000;
  }

  return (unit) => {
    const ofAscii = bucket(unit, 0x7f);
    return ofAscii >= 0 ? ofAscii : bucket(utf8(unit).toString("latin1"), 0xff);
  };
}

function sha256(flagKey: string): Hasher {
  return (unit) => digest("sha256", `${unit}:${flagKey}`).reduce((rest, byte) => (rest * 256 + byte) % 100, 0);
}

function sha1(flagKey: string, salt: string): Hasher {
  return (unit) => Number((digest("sha1", `${salt}.${flagKey}.${unit}`).readBigUInt64BE() >> 4n) % 100_000n);
}

function java(_flagKey: string, salt: string): Hasher {
  return (unit) => {
    const text = `${unit}:${salt}`;
    let code = 0;
    for (let at = 0; at < text.length; at++) code = (Math.imul(31, code) + text.charCodeAt(at)) | 0;
    return Math.abs(code) % 100;
  };
}

export const SCHEMES: ReadonlyMap<unknown, Scheme> = new Map([
  ["murmur3", { buckets: 10_000, hasher: murmur3 }],
  ["sha256", { buckets: 100, hasher: sha256 }],
  ["sha1", { buckets: 100_000, hasher: sha1 }],
  ["java", { buckets: 100, hasher: java }],
]);

/** The bucket that picks a variant. It is independent of who is in, so a ramp changes nobody's variant. */
export function variantBucket(flagKey: string, salt: string, unit: string): number {
  const hash = digest("sha256", ["variant", flagKey, salt, unit].join("\0"));
  return Number(hash.readBigUInt64BE() % BigInt(VARIANT_BUCKETS));
}

/** The id's slice as a label value, "0" to "15". No flag, salt or percentage affects it. */
export function sliceOf(unit: string | null): string {
  return unit === null ? NO_SLICE : String(digest("sha256", `slice:${unit}`).readUInt8() % SLICES);
}

/**
 * Numbers into and out of SEAL's objects, through its uncompressed serialisation.
 *
 * Every saved object opens with a header of 16 bytes. A plaintext then has 48 bytes about itself and a
 * ciphertext 73, followed by its words as a saved array. A seeded ciphertext ends in its seed. SEAL's parser
 * reads only what is written here from checked numbers, and never a server's bytes.
 */

import type {
  Ciphertext,
  ClassHandle,
  ComprModeType,
  MainModule,
  Plaintext,
  SEALContext,
} from "node-seal/allows";

import { type Bytes, joined, range, wordBytes, type Words, wordValues } from "./bytes";
import { type Ring, SEED_BYTES } from "./rings";

const HEADER = 16;
const PLAINTEXT_HEAD = 48;
const CIPHERTEXT_HEAD = 73;
const KEYS_HEAD = 40;
const BLAKE2XB = 1;
const UNIT_SCALE = new Uint8Array(Float64Array.of(1).buffer);

export interface Saveable extends ClassHandle {
  saveToArray(mode: ComprModeType): unknown;
}

/** A pair whose uniform half is given by a seed. `body` has the other half's words, prime after prime. */
export interface Seeded {
  seed: Bytes;
  body: Words;
}

/** Pieces that are joined only once, when SEAL loads them. */
type Pieces = ArrayLike<number>[];

function sizeOf(pieces: Pieces): number {
  return pieces.reduce((size, piece) => size + piece.length, 0);
}

function framed(...pieces: Pieces): Pieces {
  return [[0x5e, 0xa1, HEADER, 4, 1, 0, 0, 0], wordBytes([HEADER + sizeOf(pieces)]), ...pieces];
}

function array(...words: Bytes[]): Pieces {
  return framed(wordBytes([sizeOf(words) / 8]), ...words);
}

function countAt(saved: Bytes, at: number): number {
  return new DataView(saved.buffer, saved.byteOffset).getUint32(at, true);
}

function wordsAfter(saved: Bytes, head: number): Words {
  const start = HEADER + head + HEADER + 8;
  return new Uint32Array(saved.slice(start, start + 8 * countAt(saved, start - 8)).buffer);
}

/** Use an object of SEAL's, and then free it: nothing collects those. */
export function spending<Item extends ClassHandle, Value>(item: Item, use: (item: Item) => Value): Value {
  try {
    return use(item);
  } finally {
    item.delete();
  }
}

/** SEAL's context for a ring, with conversions. A method that is given one of SEAL's objects frees it. */
export class SealContext {
  readonly native: SEALContext;
  private readonly topLevel: Uint8Array;

  constructor(
    readonly seal: MainModule,
    readonly ring: Ring,
  ) {
    const primes = new seal.VectorModulus();
    for (const prime of ring.primes)
      spending(new seal.Modulus(BigInt(prime)), (each) => primes.push_back(each));
    this.native = spending(new seal.EncryptionParameters(seal.SchemeType.bfv), (parameters) => {
      parameters.setPolyModulusDegree(ring.degree);
      spending(primes, (all) => parameters.setCoeffModulus(all));
      spending(new seal.Modulus(BigInt(ring.plainModulus)), (plain) => parameters.setPlainModulus(plain));
      // The chain of lower levels is slow to build, and a client has no use for it.
      return new seal.SEALContext(parameters, false, seal.SecLevelType.tc128);
    });
    if (!this.native.parametersSet()) throw new Error("SEAL refuses a built-in ring");
    const id = spending(this.native.firstParmsId(), (id) =>
      BigUint64Array.from(id.values() as BigUint64Array),
    );
    this.topLevel = new Uint8Array(id.buffer);
  }

  /** A plaintext from its coefficients. */
  polynomial(coefficients: ArrayLike<number>): Plaintext {
    const plaintext = new this.seal.Plaintext();
    const head = [wordBytes([0, 0, 0, 0, coefficients.length]), UNIT_SCALE];
    plaintext.loadFromArray(this.native, joined(framed(...head, ...array(wordBytes(coefficients)))));
    return plaintext;
  }

  /** A secret key from its words in NTT order, in a context of one prime. */
  secretKey(words: Words) {
    const key = new this.seal.SecretKey();
    const head = [this.topLevel, wordBytes([this.ring.degree]), UNIT_SCALE];
    key.loadFromArray(this.native, joined(framed(...head, ...array(new Uint8Array(words.slice().buffer)))));
    return key;
  }

  /** A ciphertext at the top level, from its halves' words. The second may be given by its seed. */
  ciphertext(first: Bytes, second: Bytes | Pick<Seeded, "seed">): Ciphertext {
    const { degree } = this.ring;
    const head = [
      this.topLevel,
      [0],
      wordBytes([2, degree, first.length / 8 / degree]),
      UNIT_SCALE,
      wordBytes([1]),
    ];
    const halves =
      "seed" in second ? [...array(first), ...framed([BLAKE2XB], second.seed)] : array(first, second);
    const ciphertext = new this.seal.Ciphertext();
    ciphertext.loadFromArray(this.native, joined(framed(...head, ...halves)));
    return ciphertext;
  }

  /** The words of anything that SEAL saves as a plaintext, as it does a secret key. */
  plaintextWords(item: Saveable): Words {
    return wordsAfter(this.saved(item), PLAINTEXT_HEAD);
  }

  ciphertextWords(item: Saveable): Words {
    return wordsAfter(this.saved(item), CIPHERTEXT_HEAD);
  }

  constantTerm(plaintext: Plaintext): number {
    plaintext.resize(1);
    return wordValues(this.plaintextWords(plaintext))[0];
  }

  seeded(item: Saveable): Seeded {
    return this.readSeeded(this.saved(item));
  }

  /** The first pairs of the one switching key in a set of relinearisation or rotation keys. */
  seededKey(item: Saveable, pairs: number): Seeded[] {
    const saved = this.saved(item);
    let at = HEADER + KEYS_HEAD;
    // Each place in the set opens with its count of pairs, and all but one are empty.
    while (!countAt(saved, at)) at += 8;
    const start = at + 8;
    const size = countAt(saved, start + 8);
    return range(pairs).map((pair) =>
      this.readSeeded(saved.subarray(start + pair * size, start + (pair + 1) * size)),
    );
  }

  private readSeeded(saved: Bytes): Seeded {
    const body = wordsAfter(saved, CIPHERTEXT_HEAD);
    const primes = countAt(saved, HEADER + 49);
    if (body.length !== primes * 2 * this.ring.degree || saved.at(-SEED_BYTES - 1) !== BLAKE2XB) {
      throw new Error("this build of SEAL does not seed its ciphertexts with BLAKE2Xb");
    }
    return { seed: saved.slice(-SEED_BYTES), body };
  }

  private saved(item: Saveable): Bytes {
    return spending(item, () => (item.saveToArray(this.seal.ComprModeType.none) as Uint8Array).slice());
  }
}

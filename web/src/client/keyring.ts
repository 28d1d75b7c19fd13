/**
 * One round's keys. SEAL alone makes and uses a secret key, and draws from `crypto.getRandomValues`.
 *
 * It encrypts at the top level, and decrypts under the first prime alone, so it has a context for each. The
 * build of SEAL is the one that takes a plainly zero ciphertext as it takes any other.
 */

import initialize from "node-seal/allows";
import type {
  BatchEncoder,
  Decryptor,
  Encryptor,
  KeyGenerator,
  MainModule,
  Plaintext,
} from "node-seal/allows";

import {
  bitLength,
  type Bytes,
  joined,
  pack,
  range,
  unpack,
  wordBytes,
  type Words,
  wordValues,
} from "./bytes";
import { type KeyPlan, type Ring, rotationLevels } from "./rings";
import { type Saveable, SealContext, type Seeded, spending } from "./seal";

let loading: Promise<MainModule> | undefined;

export function loadSeal(): Promise<MainModule> {
  loading ??= initialize().catch((error: unknown) => {
    loading = undefined;
    throw error;
  });
  return loading;
}

/** Plaintexts as values: slots where the ring has them, and otherwise coefficients. */
export class Coder {
  private readonly encoder: BatchEncoder | undefined;

  constructor(private readonly context: SealContext) {
    const { ring, seal, native } = context;
    if (ring.plainModulus % (2 * ring.degree) === 1) this.encoder = new seal.BatchEncoder(native);
  }

  plaintext(values: Float64Array): Plaintext {
    if (!this.encoder) return this.context.polynomial(values);
    const plaintext = new this.context.seal.Plaintext();
    this.encoder.encode(new BigUint64Array(wordBytes(values).buffer), plaintext);
    return plaintext;
  }

  /** Of a ring without slots, the server sends only the constant term. No value becomes a BigInt, whose time would show it. */
  values(plaintext: Plaintext): Float64Array {
    const { encoder } = this;
    if (!encoder) return Float64Array.of(this.context.constantTerm(plaintext));
    const slots = spending(plaintext, () => (encoder.decodeBigUint64(plaintext) as BigUint64Array).slice());
    return wordValues(new Uint32Array(slots.buffer));
  }
}

/** Decrypts what a server releases. Any bytes of the right size decrypt. */
export class Decrypter {
  private readonly context: SealContext;
  private readonly coder: Coder;
  private readonly decryptor: Decryptor;

  /** `secret` is the secret key in NTT order under the first prime. */
  constructor(seal: MainModule, ring: Ring, secret: Words) {
    this.context = new SealContext(seal, { ...ring, primes: ring.primes.slice(0, 1) });
    this.coder = new Coder(this.context);
    this.decryptor = spending(
      this.context.secretKey(secret),
      (key) => new seal.Decryptor(this.context.native, key),
    );
  }

  decrypt(released: Uint8Array): Float64Array {
    const { degree, widths } = this.context.ring;
    const cut = released.length - (degree * widths[1]) / 8;
    const first = this.lifted(released.subarray(0, cut), widths[0]);
    const second = this.lifted(released.subarray(cut), widths[1]);
    const plaintext = new this.context.seal.Plaintext();
    spending(this.context.ciphertext(first, second), (ciphertext) =>
      this.decryptor.decrypt(ciphertext, plaintext),
    );
    return this.coder.values(plaintext);
  }

  /** The residues that a half's high bits stand for. */
  private lifted(bytes: Uint8Array, width: number): Float64Array {
    const [prime] = this.context.ring.primes;
    const step = width === bitLength(prime) ? 1 : prime / 2 ** width;
    const values = unpack(bytes, width);
    const residues = new Float64Array(this.context.ring.degree);
    for (let index = 0; index < values.length; index++) {
      const residue = Math.round(values[index] * step);
      residues[index] = residue < prime ? residue : residue - prime;
    }
    return residues;
  }
}

export class Keyring {
  private readonly context: SealContext;
  private readonly coder: Coder;
  private readonly generator: KeyGenerator;
  private readonly encryptor: Encryptor;
  private readonly decrypter: Decrypter;

  /** With a new secret key. */
  constructor(
    seal: MainModule,
    private readonly plan: KeyPlan,
  ) {
    const context = (this.context = new SealContext(seal, plan.ring));
    const generator = (this.generator = new seal.KeyGenerator(context.native));
    this.coder = new Coder(context);
    // The bindings ask for a public key, which symmetric encryption then leaves unused.
    this.encryptor = spending(generator.createPublicKey(), (unused) =>
      spending(generator.secretKey(), (secret) => new seal.Encryptor(context.native, unused, secret)),
    );
    const secret = context.plaintextWords(generator.secretKey());
    this.decrypter = new Decrypter(seal, plan.ring, secret.subarray(0, 2 * plan.ring.degree));
  }

  /** The plan's keys in the order of the payload, each made as it is wanted. */
  *evaluationKeys(): Generator<Bytes> {
    const { plan, generator } = this;
    yield this.encrypt(new Float64Array(plan.ring.degree), plan.publicLevel);
    if (plan.relinearisation)
      yield this.switchingKey(generator.createRelinKeysSerializable(), plan.relinearisation);
    for (const [step, level] of rotationLevels(plan)) {
      yield this.switchingKey(generator.createGaloisKeysSerializableWithSteps(Int32Array.of(step)), level);
    }
  }

  encrypt(values: Float64Array, level = this.plan.ring.primes.length - 1): Bytes {
    const pair = spending(this.coder.plaintext(values), (each) =>
      this.encryptor.encryptSymmetricSerializable(each),
    );
    return this.packed(this.context.seeded(pair), range(level));
  }

  decrypt(released: Uint8Array): Float64Array {
    return this.decrypter.decrypt(released);
  }

  private switchingKey(key: Saveable, level: number): Bytes {
    const kept = [...range(level), this.plan.ring.primes.length - 1];
    return joined(this.context.seededKey(key, level).map((pair) => this.packed(pair, kept)));
  }

  private packed({ seed, body }: Seeded, kept: number[]): Bytes {
    return joined([seed, ...kept.map((index) => pack(body[index], bitLength(this.plan.ring.primes[index])))]);
  }
}

/**
 * One round's keys. SEAL alone makes and uses a secret key, and draws from `crypto.getRandomValues`.
 *
 * It encrypts at the top level, and decrypts under the first prime alone, so it has a context for each. The
 * build of SEAL is the one that takes a plainly zero ciphertext as it takes any other.
 *
 * SEAL is not constant-time, and a server sees how soon a message comes. So each step that touches a private
 * value is kept short and is padded. To encrypt, SEAL first encrypts zero, which is most of the work and
 * needs no padding, and then adds the message. Slots are decrypted with random ones added, a *blind*, which
 * is taken off afterwards. So even where the padding falls short, SEAL's time does not show what they held.
 */

import initialize from "node-seal/allows";
import type {
  BatchEncoder,
  Ciphertext,
  Decryptor,
  Encryptor,
  Evaluator,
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
import { evenly, rehearsedAllowance } from "./timing";

/** The most that the browser draws at once, for each coefficient of the largest ring. */
const REHEARSED_BITS = 32;

let loading: Promise<MainModule> | undefined;

export function loadSeal(): Promise<MainModule> {
  loading ??= initialize().catch((error: unknown) => {
    loading = undefined;
    throw error;
  });
  return loading;
}

/** Values below a modulus. For 65537, which divides 2^32 - 1, they are uniform to within 2^-32. */
function randomValues({ degree, plainModulus }: Ring): Float64Array {
  return new Float64Array(crypto.getRandomValues(new Uint32Array(degree)).map((word) => word % plainModulus));
}

/** Plaintexts as values: slots where the ring has them, and otherwise coefficients. */
export class Coder {
  private readonly encoder: BatchEncoder | undefined;
  private readonly evaluator: Evaluator;

  constructor(private readonly context: SealContext) {
    const { ring, seal, native } = context;
    this.evaluator = new seal.Evaluator(native);
    if (ring.plainModulus % (2 * ring.degree) === 1) this.encoder = new seal.BatchEncoder(native);
  }

  get hasSlots(): boolean {
    return this.encoder !== undefined;
  }

  add(ciphertext: Ciphertext, values: Float64Array): void {
    spending(this.plaintext(values), (plaintext) => this.evaluator.addPlainInplace(ciphertext, plaintext));
  }

  private plaintext(values: Float64Array): Plaintext {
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
  private readonly milliseconds: number;

  /** `secret` is the secret key in NTT order under the first prime. */
  constructor(seal: MainModule, ring: Ring, secret: Words) {
    this.context = new SealContext(seal, { ...ring, primes: ring.primes.slice(0, 1) });
    this.coder = new Coder(this.context);
    this.decryptor = spending(
      this.context.secretKey(secret),
      (key) => new seal.Decryptor(this.context.native, key),
    );
    // With a second half of zeros, what SEAL decrypts does not depend on the key.
    const noise = crypto.getRandomValues(new Uint8Array((ring.degree * REHEARSED_BITS) / 8));
    const blind = this.coder.hasSlots ? randomValues(ring) : undefined;
    this.milliseconds = spending(
      this.context.ciphertext(wordBytes(this.lifted(noise, REHEARSED_BITS)), new Uint8Array(8 * ring.degree)),
      (ciphertext) => rehearsedAllowance(() => this.opened(ciphertext, blind)),
    );
  }

  decrypt(released: Uint8Array): Float64Array {
    const { ring } = this.context;
    const cut = released.length - (ring.degree * ring.widths[1]) / 8;
    const first = this.lifted(released.subarray(0, cut), ring.widths[0]);
    const second = this.lifted(released.subarray(cut), ring.widths[1]);
    return spending(this.context.ciphertext(wordBytes(first), wordBytes(second)), (ciphertext) => {
      const blind = this.coder.hasSlots ? randomValues(ring) : undefined;
      if (blind) this.coder.add(ciphertext, blind);
      return evenly(this.milliseconds, () => this.opened(ciphertext, blind));
    });
  }

  /** A ciphertext's values, less any blind. Nothing here branches on one. */
  private opened(ciphertext: Ciphertext, blind: Float64Array | undefined): Float64Array {
    const { plainModulus } = this.context.ring;
    const plaintext = new this.context.seal.Plaintext();
    this.decryptor.decrypt(ciphertext, plaintext);
    const values = this.coder.values(plaintext);
    for (let index = 0; blind && index < values.length; index++) {
      const difference = (values[index] - blind[index]) | 0;
      values[index] = difference + (plainModulus & (difference >> 31));
    }
    return values;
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
  private readonly milliseconds: number;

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
    const values = randomValues(plan.ring);
    this.milliseconds = spending(
      this.firstHalf(new Uint32Array(2 * plan.ring.degree * (plan.ring.primes.length - 1))),
      (ciphertext) => rehearsedAllowance(() => this.coder.add(ciphertext, values)),
    );
  }

  /** The plan's keys in the order of the payload, each made as it is wanted. */
  *evaluationKeys(): Generator<Bytes> {
    const { plan, generator } = this;
    yield this.packed(this.zero(), range(plan.publicLevel));
    if (plan.relinearisation)
      yield this.switchingKey(generator.createRelinKeysSerializable(), plan.relinearisation);
    for (const [step, level] of rotationLevels(plan)) {
      yield this.switchingKey(generator.createGaloisKeysSerializableWithSteps(Int32Array.of(step)), level);
    }
  }

  encrypt(values: Float64Array): Bytes {
    const { seed, body } = this.zero();
    const ciphertext = this.firstHalf(body);
    evenly(this.milliseconds, () => this.coder.add(ciphertext, values));
    const sum = this.context.ciphertextWords(ciphertext);
    return this.packed({ seed, body: sum }, range(this.plan.ring.primes.length - 1));
  }

  decrypt(released: Uint8Array): Float64Array {
    return this.decrypter.decrypt(released);
  }

  private zero(): Seeded {
    const pair = spending(this.context.polynomial([0]), (plaintext) =>
      this.encryptor.encryptSymmetricSerializable(plaintext),
    );
    return this.context.seeded(pair);
  }

  /** A message is added to the first half alone, so the second is left as zeros and its seed is not expanded. */
  private firstHalf(body: Words): Ciphertext {
    return this.context.ciphertext(new Uint8Array(body.buffer), new Uint8Array(body.byteLength));
  }

  private switchingKey(key: Saveable, level: number): Bytes {
    const kept = [...range(level), this.plan.ring.primes.length - 1];
    return joined(this.context.seededKey(key, level).map((pair) => this.packed(pair, kept)));
  }

  private packed({ seed, body }: Seeded, kept: number[]): Bytes {
    const { degree, primes } = this.plan.ring;
    const under = (index: number) => body.subarray(2 * degree * index, 2 * degree * (index + 1));
    return joined([seed, ...kept.map((index) => pack(under(index), bitLength(primes[index])))]);
  }
}

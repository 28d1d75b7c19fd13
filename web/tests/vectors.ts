/** Runs in the browser: what this client's SEAL and codec make of each of the shared test vectors. */

import vectors from "../../docs/wire-vectors.json";
import { bitLength, hex, joined, pack, range, sha256, wordBytes, wordValues } from "../src/client/bytes";
import { Coder, Decrypter, loadSeal } from "../src/client/keyring";
import { releasedSize, type Ring, RINGS } from "../src/client/rings";
import { SealContext } from "../src/client/seal";

const ringNamed = (name: string): Ring => RINGS[name as keyof typeof RINGS];

async function summary(values: Float64Array) {
  return { first: [...values.subarray(0, 3)], sha256: hex(await sha256(wordBytes(values))) };
}

async function stream(text: string, size: number): Promise<Uint8Array> {
  const blocks = await Promise.all(
    range(Math.ceil(size / 32)).map((block) => sha256(text, wordBytes([block]))),
  );
  return joined(blocks).subarray(0, size);
}

export async function computed() {
  const seal = await loadSeal();
  const firstPrime = (ring: Ring) => new SealContext(seal, { ...ring, primes: ring.primes.slice(0, 1) });

  function transformed(ring: Ring, coefficients: number[]) {
    const context = firstPrime(ring);
    const half = new Float64Array(ring.degree);
    half.set(coefficients.map((value) => (value + ring.primes[0]) % ring.primes[0]));
    const pair = context.ciphertext(wordBytes(half), wordBytes(half));
    new seal.Evaluator(context.native).cipherTransformToNttInplace(pair);
    return context.ciphertextWords(pair).subarray(0, 2 * ring.degree);
  }

  const seeds = vectors.seeds.map(async (vector) => {
    const ring = ringNamed(vector.ring);
    const context = new SealContext(seal, ring);
    const zeros = new Float64Array(ring.degree * (ring.primes.length - 1));
    const pair = context.ciphertext(wordBytes(zeros), {
      seed: Uint8Array.from(vector.seed.match(/../g) ?? [], (byte) => parseInt(byte, 16)),
    });
    return {
      ...vector,
      ...(await summary(wordValues(context.ciphertextWords(pair)).subarray(zeros.length))),
    };
  });
  const ntt = vectors.ntt.map(async (vector) => {
    const ring = ringNamed(vector.ring);
    const words = transformed(ring, vector.coefficients);
    const packed = hex(await sha256(pack(words, bitLength(ring.primes[0]))));
    return { ...vector, ...(await summary(wordValues(words))), packed };
  });
  const slots = vectors.slots.map(async (vector) => {
    const context = firstPrime(ringNamed(vector.ring));
    return {
      ...vector,
      ...(await summary(new Coder(context).values(context.polynomial(vector.coefficients)))),
    };
  });
  const decryptions = vectors.decryptions.map(async (vector) => {
    const ring = ringNamed(vector.ring);
    const secret = Array.from(await stream(vector.secret, ring.degree), (byte) => (byte % 3) - 1);
    const released = await stream(vector.ciphertext, releasedSize(ring, vector.scalar));
    return {
      ...vector,
      ...(await summary(new Decrypter(seal, ring, transformed(ring, secret)).decrypt(released))),
    };
  });
  const [a, b, c, d] = await Promise.all(
    [seeds, ntt, slots, decryptions].map((part: Promise<object>[]) => Promise.all(part)),
  );
  return { seeds: a, ntt: b, slots: c, decryptions: d };
}

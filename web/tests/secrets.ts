/** Runs in the browser: looks inside the client, at what it draws and at when it touches a private value. */

import { range, unpack, wordBytes, wordValues } from "../src/client/bytes";
import { Keyring, loadSeal } from "../src/client/keyring";
import { checkSettings } from "../src/client/options";
import { releasedSize, replyPlan, RINGS, SEED_BYTES } from "../src/client/rings";
import type { Cell } from "../src/client/rows";
import { Session } from "../src/client/session";

/** Have `heard` called after each call of a method. */
function listen(owner: object, name: string, heard: (given: unknown[], value: unknown) => void): void {
  const original = Reflect.get(owner, name) as (...given: unknown[]) => unknown;
  const apply = (target: typeof original, self: unknown, given: unknown[]) => {
    const value = target.apply(self, given);
    heard(given, value);
    return value;
  };
  Reflect.set(owner, name, new Proxy(original, { apply }));
}

const methodsOf = (made: unknown) => (made as { prototype: object }).prototype;

/** A secret key's coefficients, which are what the ciphertext (0, Δ) decrypts to. */
function secretOf(keyring: Keyring): number[] {
  const [context, decryptor] = [keyring["decrypter"]["context"], keyring["decrypter"]["decryptor"]];
  const { degree, plainModulus, primes } = context.ring;
  const [zeros, unit] = [new Float64Array(degree), new Float64Array(degree)];
  unit[0] = Math.floor(primes[0] / plainModulus);
  const plaintext = new context.seal.Plaintext();
  decryptor.decrypt(context.ciphertext(wordBytes(zeros), wordBytes(unit)), plaintext);
  plaintext.resize(degree);
  return Array.from(wordValues(context.plaintextWords(plaintext)), (x) => (x > 1 ? x - plainModulus : x));
}

/** Two keyrings' secrets, and the seeds and errors of a public key and two ciphertexts from each. */
export async function drawn(replayed: boolean) {
  const seal = await loadSeal();
  const ring = RINGS.decisions;
  const [prime, bits] = [ring.primes[0], 35];
  const found = { secrets: [] as number[][], seeds: [] as number[][], errors: [] as number[][] };
  for (let count = 0; count < 2; count++) {
    let state = 1;
    const next = () => (state = (state * 48271) % 2147483647);
    const getRandomValues = (bytes: Uint8Array) => (bytes.set(bytes.map(next)), bytes);
    if (replayed) Object.assign(crypto, { getRandomValues });
    const keyring = new Keyring(seal, replyPlan(ring));
    const [context, secret] = [keyring["context"], secretOf(keyring)];
    found.secrets.push(secret);
    const zeros = range(2).map(() => keyring.encrypt(new Float64Array(ring.degree)));
    for (const pair of [...keyring.evaluationKeys(), ...zeros]) {
      const [seed, first] = [pair.slice(0, SEED_BYTES), unpack(pair.subarray(SEED_BYTES), bits)];
      const expanded = context.ciphertext(wordBytes(first), { seed });
      const second = wordValues(context.ciphertextWords(expanded)).subarray(first.length);
      // The error is the first half plus the second times the secret. Some of its coefficients will do.
      const error = range(1024).map((place) => {
        let sum = first[place];
        for (let at = 0; at < ring.degree; at++)
          sum += secret[at] * (at <= place ? second[place - at] : -second[ring.degree + place - at]);
        return sum - prime * Math.round(sum / prime);
      });
      found.seeds.push([...seed]);
      found.errors.push(error);
    }
  }
  return found;
}

/** Zeros are decrypted twice. These are the values that come of it, and how many different ones SEAL saw. */
export async function decryptedZeros() {
  const seal = await loadSeal();
  const keyring = new Keyring(seal, replyPlan(RINGS.decisions));
  const hidden = new Set<bigint>();
  listen(methodsOf(seal.BatchEncoder), "decodeBigUint64", (_, slots) =>
    (slots as BigUint64Array).forEach((slot) => hidden.add(slot)),
  );
  const zeros = new Uint8Array(releasedSize(RINGS.decisions, false));
  const values = new Set(range(2).flatMap(() => [...keyring.decrypt(zeros)]));
  return { values: [...values], hidden: hidden.size };
}

export type Step =
  | "read the row"
  | "encode the row"
  | "encode slots"
  | "add a message"
  | "decrypt"
  | "decode slots"
  | "respond"
  | "decode the result"
  | "predict";

/**
 * A session on a device whose clock is ours, so that its times are exact.
 *
 * The clock moves only while the client waits in `evenly`, and by the cost of each step on a private value.
 * SEAL's steps are slow on this device. One step can be `slowed`, as some values would slow it.
 */
export async function watched(address: string) {
  const seal = await loadSeal();
  let [clock, steps, times] = [0, [] as Step[], [] as number[]];
  let slowed: Step | undefined;
  performance.now = () => (new Error().stack?.split("\n")[2].includes("evenly") ? (clock += 1 / 4) : clock);
  function take(step: Step, usual = 0): void {
    steps.push(step);
    clock += usual + (step === slowed ? usual / 2 + 1 / 4 : 0);
  }

  // A message's slots are 0 or 1, and it is added under several primes. Neither holds for a blind.
  listen(methodsOf(seal.BatchEncoder), "encode", ([slots]) => {
    if ((slots as BigUint64Array).every((slot) => slot < 2n)) take("encode slots");
  });
  listen(methodsOf(seal.Evaluator), "addPlainInplace", ([sum]) => {
    if ((sum as { coeffModulusSize(): number }).coeffModulusSize() > 1) take("add a message", 4);
  });
  listen(methodsOf(seal.Decryptor), "decrypt", () => take("decrypt", 4));
  listen(methodsOf(seal.BatchEncoder), "decodeBigUint64", () => take("decode slots"));
  for (const name of ["send", "close"]) listen(WebSocket.prototype, name, () => times.push(clock));

  const session = new Session(checkSettings(address, {}), () => undefined);
  await session.greet();
  await session.prepare();
  const { layout, model } = session["terms"];
  listen(layout, "encode", () => take("encode the row"));
  for (const index of layout.responses.keys()) listen(layout.responses, String(index), () => take("respond"));
  listen(layout, "decode", () => take("decode the result"));
  const onReading = <Item>(items: Item[], step: Step) =>
    new Proxy(items, {
      get(target, key) {
        if (key === "0" || (step === "predict" && key === "length")) take(step);
        return Reflect.get(target, key) as unknown;
      },
    });
  model.classes = onReading(model.classes ?? [], "predict");

  return {
    /** The steps that were taken, and the times of each message, of the close, and of the end. */
    async ask(row: Cell[], step?: Step) {
      [clock, steps, times, slowed] = [0, [], [], step];
      await session.ask(onReading(row, "read the row"));
      return { steps, times: [...times, clock] };
    },
    secrets: () => session["keys"]?.keyrings.map((keyring) => String(secretOf(keyring))),
  };
}

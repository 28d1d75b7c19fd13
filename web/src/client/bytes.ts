/** Bytes: joining, bit packing, checksums and digests. Typed arrays are little-endian in every browser. */

export type Bytes = Uint8Array<ArrayBuffer>;

/** 64-bit integers as SEAL keeps them, each as its low half and then its high half. */
export type Words = Uint32Array<ArrayBuffer>;

const HALF = 2 ** 32;

export function joined(parts: readonly ArrayLike<number>[]): Bytes {
  const whole = new Uint8Array(parts.reduce((size, part) => size + part.length, 0));
  let at = 0;
  for (const part of parts) {
    whole.set(part, at);
    at += part.length;
  }
  return whole;
}

/** Whole numbers below 2^53, in 8 bytes each. */
export function wordBytes(values: ArrayLike<number>): Bytes {
  const words = new Uint32Array(2 * values.length);
  for (let index = 0; index < values.length; index++) {
    words[2 * index] = values[index];
    words[2 * index + 1] = values[index] / HALF;
  }
  return new Uint8Array(words.buffer);
}

export function wordValues(words: Words): Float64Array {
  const values = new Float64Array(words.length / 2);
  for (let index = 0; index < values.length; index++) {
    values[index] = words[2 * index] + words[2 * index + 1] * HALF;
  }
  return values;
}

export function bitLength(value: number): number {
  return value.toString(2).length;
}

/** Each word in `width` bits, for a width above 32 and a count that is a multiple of 32. */
export function pack(words: Words, width: number): Bytes {
  const packed = new Uint32Array((words.length * width) / 64);
  for (let index = 0, bit = 0; index < words.length; index++) {
    const size = index & 1 ? width - 32 : 32;
    const shift = bit & 31;
    packed[bit >>> 5] |= words[index] << shift;
    if (shift + size > 32) packed[(bit >>> 5) + 1] = words[index] >>> (32 - shift);
    bit += size;
  }
  return new Uint8Array(packed.buffer);
}

/** Values of up to 50 bits. Each is read in two halves, since bit operations take only 32. */
export function unpack(bytes: Uint8Array, width: number): Float64Array {
  const view = new DataView(joined([bytes, [0, 0, 0]]).buffer);
  const read = (bit: number, size: number) =>
    (view.getUint32(bit >>> 3, true) >>> (bit & 7)) & ((1 << size) - 1);
  const values = new Float64Array((bytes.length * 8) / width);
  const low = width >>> 1;
  for (let index = 0; index < values.length; index++) {
    values[index] = read(index * width, low) + read(index * width + low, width - low) * (1 << low);
  }
  return values;
}

const CRC_TABLE = Int32Array.from({ length: 256 }, (_, byte) => {
  for (let bit = 0; bit < 8; bit++) byte = (byte >>> 1) ^ (byte & 1 ? 0xedb88320 : 0);
  return byte;
});

export function crc32(bytes: Uint8Array): number {
  let crc = -1;
  for (let index = 0; index < bytes.length; index++)
    crc = CRC_TABLE[(crc ^ bytes[index]) & 255] ^ (crc >>> 8);
  return ~crc >>> 0;
}

export async function sha256(...parts: (Uint8Array | string)[]): Promise<Bytes> {
  const data = joined(
    parts.map((part) => (typeof part === "string" ? new TextEncoder().encode(part) : part)),
  );
  return new Uint8Array(await crypto.subtle.digest("SHA-256", data));
}

export function hex(bytes: Uint8Array): string {
  return Array.from(bytes, (byte) => byte.toString(16).padStart(2, "0")).join("");
}

export function range(count: number): number[] {
  return Array.from({ length: count }, (_, index) => index);
}

import { Packr } from 'msgpackr';

// Without `copyBuffers`, one branch's data would keep its whole log entry in memory.
const packr = new Packr({ useRecords: false, copyBuffers: true });

/** Packs a tuple whose first item is the version of its format. */
export function pack(value: readonly [version: number, ...unknown[]]): Uint8Array {
  // The packer returns a view of a large buffer of its own, which a kept view would pin.
  return Buffer.from(packr.pack(value));
}

/** Unpacks what `pack` made. Storage checksums the bytes, so only the version is in question. */
export function unpack(bytes: Uint8Array, version: number, what: string): unknown {
  const value: unknown = packr.unpack(bytes);
  const found: unknown = Array.isArray(value) ? value[0] : undefined;
  if (found !== version) {
    throw new Error(
      `Found ${what} of format ${String(found)}, but this release reads format ${version}. ` +
        'Upgrade this node to the release that wrote it.',
    );
  }
  return value;
}

export const NO_DATA: Uint8Array = Buffer.alloc(0);

/** Most branches have no data, and nil is far cheaper to unpack than an empty buffer. */
export function packData(data: Uint8Array): Uint8Array | null {
  return data.length === 0 ? null : data;
}
